"""A bank under load goes through kills, wipes, pauses, partitions, moves, joins and leaves.

The books are kept outside it. At the end every branch must agree with them, and every unit is
withdrawn. `.ci/faults` runs this.
"""

import argparse
import json
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from faults.bank import FOUNDERS, HOSTS, ChangingBank
from faults.load import UNKNOWN, Load
from faults.troubles import Troubles
from hosts.network import Network
from programs import PATIENCE, run

TOUR = "crash partition join wipe pause move join_two_at_once die_two leave back_up"


def withdraw_everything(bank, balances):
    """Each account pays out at one branch, which must get the rights that all others own."""
    branches = sorted(bank.hosts)
    events = [
        {"interface": "withdraw", "account": account, "money": money, "dest": dest}
        for at, dest in enumerate(branches)
        for account, money in list(balances.items())[at :: len(branches)]
        if money
    ]
    file = bank.directory / "withdrawals.json"
    entry = {"id": 1, "type": "customer", "events": events}
    file.write_text(json.dumps([*json.loads(bank.file.read_text()), entry]))
    words = ["--batch", 100, "--fail-on-refusal", "--timeout", f"{PATIENCE}s", "--quiet"]
    run(bank.command("customer", file, *words))


def agreed_balances(bank):
    bank.wait_until_all("behind", "0")
    first, *others = map(bank.balances, bank.hosts)
    assert all(other == first for other in others), "the branches differ"
    return first


def audit(bank, load):
    load.finish()
    balances = agreed_balances(bank)
    load.check(balances)
    withdraw_everything(bank, balances)
    assert set(agreed_balances(bank).values()) == {0}
    # Rights that were made twice would be left over.
    bank.wait_until_all("rights", "0")
    outcomes = sum((customer.outcomes for customer in load.customers), Counter())
    assert outcomes[UNKNOWN] <= len(load.customers) * (bank.losses + bank.departures)
    print(f"ok: {len(balances)} accounts agree with the books, and are paid out: {dict(outcomes)}")


def main(bank, load, arguments):
    for branch in FOUNDERS:
        bank.start(branch)
    bank.wait_until_all("state", "up")
    load.start()
    troubles = Troubles(bank, load, random.Random(arguments.seed))
    tour = [getattr(troubles, name) for name in TOUR.split()]
    for at in range(len(tour) + arguments.more):
        trouble = tour[at] if at < len(tour) else troubles.chance.choice(troubles.possible())
        began = time.monotonic()
        print(f"branches {sorted(bank.hosts)}: {trouble.__name__}", end="")
        trouble()
        bank.wait_until_all("state", "up")
        load.wait_for_rounds()
        print(f", well again after {time.monotonic() - began:.1f} s")
    audit(bank, load)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--more", type=int, default=0, help="random troubles after the fixed tour")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-tls", action="store_true")
    arguments = parser.parse_args()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _frame: sys.exit(128 + number))
    with tempfile.TemporaryDirectory() as directory, Network(HOSTS) as network:
        network.build()
        with (
            ChangingBank(network, Path(directory), not arguments.no_tls) as bank,
            Load(bank, arguments.seed) as load,
        ):
            try:
                main(bank, load, arguments)
            except BaseException:
                for log in sorted(bank.directory.glob("*.log")):
                    print(f"\n== {log.name}\n{log.read_text()[-2_000:]}", file=sys.stderr)
                raise
