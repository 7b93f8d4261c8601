"""examples/client.py against real branches."""

import sys

from banks import NEVER
from programs import PATIENCE, ROOT, kill, run, start, wait_for

CLIENT = [sys.executable, "-u", str(ROOT / "examples/client.py")]


def test_the_example_retries_until_it_reads_its_own_deposit(new_bank, tmp_path):
    bank = new_bank(2).start_all("--delay", NEVER)
    first, second = bank.addresses.values()
    printed = tmp_path / "printed"
    client = start([*CLIENT, first, second], printed)
    bank.callback(kill, client)

    wait_for("a failed try", lambda: "failed" in printed.read_text() or client.poll() is not None)
    bank.propagate(1)

    assert client.wait(PATIENCE) == 0, printed.read_text()
    deposit, *tries, query = printed.read_text().splitlines()
    assert deposit == f"deposit at {first}: success, the balance is 400"
    assert set(tries) == {f"query at {second}: failed, it still lacks 1 write made at branch 1"}
    assert query == f"query at {second}: success, the balance is 400"


def test_the_example_asks_for_two_addresses():
    assert run(CLIENT, expect=1).stderr.startswith("usage:")
