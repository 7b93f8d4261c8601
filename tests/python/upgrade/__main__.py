"""Upgrades a bank under load, one branch at a time. `.ci/upgrade` runs this.

`main` lists the steps. The customers check every answer meanwhile, and an audit ends the run.
"""

import shutil
import signal
import sys
import tempfile
from pathlib import Path

from programs import PATIENCE, reserve_address, run, wait_for
from upgrade.load import Load
from upgrade.mixed import FOUNDERS, NEW, OLD, MixedBank

# More writes than a branch keeps for its peers, so that an empty one needs a peer's whole state.
PAST_WRITES = 70_000


def give_a_past(customer):
    """Also leaves a checkpoint in each directory."""
    events = [
        {"interface": "deposit", "account": f"saver-{at % 500}", "money": 1 + at % 7, "dest": dest}
        for dest in FOUNDERS
        for at in range(PAST_WRITES // len(FOUNDERS))
    ]
    usual, customer.batch = customer.batch, 1_000
    customer.play(events)
    customer.batch = usual


def serves(bank, load, after):
    bank.wait_until_up()
    load.wait_for_rounds()
    versions = [bank.release(bank.versions[branch]) for branch in bank.branches]
    shown = [row["version"] for row in wait_for("a status", lambda: bank.status(NEW))]
    assert shown == versions, f"the status shows the versions {shown}, and not {versions}"
    print(f"{' '.join(versions)}: served after {after}")


def restart(bank, load, branch, version, by=signal.SIGTERM):
    """Customers who are at the branch send their writes again, to its next process."""
    bank.stop(branch, by)
    bank.start(branch, version)
    serves(bank, load, f"{by.name} and a start of branch {branch}")


def refill(bank, load, branch):
    """The customers leave first, since a write under way at a lost disk stays unknown for good."""
    load.branches = [other for other in FOUNDERS if other != branch]
    load.wait_for_rounds()
    bank.stop(branch, signal.SIGKILL)
    bank.wipe(branch)
    bank.start(branch, bank.versions[branch])
    load.branches = FOUNDERS
    serves(bank, load, f"branch {branch} lost its disk")


def cannot_change_yet(bank, old):
    before = bank.file.read_text()
    for words in (["add", "--address", reserve_address(bank)], ["retire", 1], ["retire", old]):
        said = bank.change(*words, expect=2).stderr
        assert f"upgraded, and an older version still runs at branch {old}" in said, said
    assert bank.file.read_text() == before
    legs = ["pay", "--deposit", 1, "left", "--deposit", 1, "right", "--dest", 2]
    ended = run(bank.command(NEW, "customer", bank.file, *legs), expect=3)
    assert f"branch {old}" in ended.stderr, ended.stderr
    assert "changed nothing" in ended.stderr, ended.stderr


def join(bank, load, branch):
    bank.change("add", "--address", reserve_address(bank))
    bank.start(branch, NEW)
    bank.branches.append(branch)
    bank.wait_until_up()
    load.branches = tuple(bank.branches)
    serves(bank, load, f"branch {branch} joined")


def leave(bank, load, branch):
    """The rounds name their branches, so the customers leave first."""
    bank.branches.remove(branch)
    load.branches = tuple(bank.branches)
    load.wait_for_rounds()
    process = bank.processes.pop(branch)
    bank.change("retire", branch)
    assert process.wait(PATIENCE) == 0
    serves(bank, load, f"branch {branch} left")


def cannot_go_back(bank, load, branch):
    bank.stop(branch)
    bank.start(branch, OLD)
    assert bank.processes.pop(branch).wait(PATIENCE) != 0
    said = bank.log(branch).read_text()
    assert "has format 3, which is newer than this program's format 2" in said, said
    bank.start(branch, NEW)
    serves(bank, load, f"the old program refused the directory of branch {branch}")


def stale_customer_goes_on(bank, file):
    """Its file still has the founders, of which the first has left."""
    session = ["--session", bank.directory / "stale.session", "--quiet"]
    for verb in ("deposit", "withdraw"):
        words = bank.command(OLD, "customer", file, verb, 5, *session)
        assert '"success"' in run(words).stdout


def audit(bank, load):
    """Every branch has the balances of the books, and the rights to that money exist once."""
    books = load.books()

    def have_all_writes():
        return [row["behind"] for row in bank.status(NEW)] == ["0"] * len(bank.branches)

    wait_for("every branch to have every write", have_all_writes)
    for branch in bank.branches:
        for version in (OLD, NEW):
            found = bank.balances(version, branch)
            wrong = sorted(found.items() ^ books.items())
            assert not wrong, f"branch {branch} and the books differ in {wrong[:10]}"
    for account in ["shared", "saver-0", *(customer.account for customer in load.customers)]:
        wait_for(
            f"the rights to {account} to add up to {books[account]}",
            lambda account=account: (
                sum(int(row["rights"]) for row in bank.status(NEW, account)) == books[account]
            ),
        )
    answers = sum(customer.answers for customer in load.customers)
    print(f"ok: {answers} answers and {len(books)} accounts agree with the books")


def main(bank, load):
    first_file = shutil.copy(bank.file, bank.directory / "first.json")
    for branch in FOUNDERS:
        bank.start(branch, OLD)
    bank.wait_until_up()
    give_a_past(load.customers[0])
    load.start()
    serves(bank, load, "its founding")

    restart(bank, load, 1, NEW)
    refill(bank, load, 1)
    restart(bank, load, 2, NEW, by=signal.SIGKILL)
    refill(bank, load, 3)
    cannot_change_yet(bank, old=3)
    restart(bank, load, 3, NEW)
    # The way back is open even now, also for a directory that the new program has made.
    restart(bank, load, 1, OLD, by=signal.SIGKILL)
    cannot_change_yet(bank, old=1)
    restart(bank, load, 1, NEW)
    # One old customer stays as it is, and the session of the other goes on in the new program.
    load.customers[1].version = NEW
    serves(bank, load, "an upgrade of a customer")

    join(bank, load, 4)
    cannot_go_back(bank, load, 2)
    leave(bank, load, 1)
    stale_customer_goes_on(bank, first_file)

    load.finish()
    audit(bank, load)
    for branch in bank.branches:
        bank.stop(branch)


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as directory,
        MixedBank(Path(directory), released=Path(sys.argv[1])) as bank,
        Load(bank) as load,
    ):
        try:
            main(bank, load)
        except BaseException:
            for log in filter(Path.exists, map(bank.log, bank.versions)):
                print(f"== {log.name}\n{log.read_text()[-4_000:]}", file=sys.stderr)
            raise
