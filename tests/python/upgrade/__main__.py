"""Upgrades a bank under load, one branch at a time. `.ci/upgrade` runs this.

`main` lists the steps. The customers check every answer meanwhile, and an audit ends the run.
"""

import signal
import sys
import tempfile
from pathlib import Path

from programs import wait_for
from upgrade.load import Load
from upgrade.mixed import BRANCHES, NEW, OLD, MixedBank

# More writes than a branch keeps for its peers, so that an empty one needs a peer's whole state.
PAST_WRITES = 70_000


def give_a_past(customer):
    """Also leaves a checkpoint in each directory."""
    events = [
        {"interface": "deposit", "account": f"saver-{at % 500}", "money": 1 + at % 7, "dest": dest}
        for dest in BRANCHES
        for at in range(PAST_WRITES // len(BRANCHES))
    ]
    usual, customer.batch = customer.batch, 1_000
    customer.play(events)
    customer.batch = usual


def serves(bank, load, after):
    bank.wait_until_up()
    load.wait_for_rounds()
    versions = " ".join(bank.versions[branch] for branch in BRANCHES)
    print(f"{versions}: served after {after}")


def restart(bank, load, branch, version, by=signal.SIGTERM):
    """Customers who are at the branch send their writes again, to its next process."""
    bank.stop(branch, by)
    bank.start(branch, version)
    serves(bank, load, f"{by.name} and a start of branch {branch}")


def refill(bank, load, branch):
    """The customers leave first, since a write under way at a lost disk stays unknown for good."""
    load.branches = [other for other in BRANCHES if other != branch]
    load.wait_for_rounds()
    bank.stop(branch, signal.SIGKILL)
    bank.wipe(branch)
    bank.start(branch, bank.versions[branch])
    load.branches = BRANCHES
    serves(bank, load, f"branch {branch} lost its disk")


def audit(bank, load):
    """Every branch has the balances of the books, and the rights to that money exist once."""
    books = load.books()

    def have_all_writes():
        return [row["behind"] for row in bank.status(NEW)] == ["0"] * len(BRANCHES)

    wait_for("every branch to have every write", have_all_writes)
    for branch in BRANCHES:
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
    for branch in BRANCHES:
        bank.start(branch, OLD)
    bank.wait_until_up()
    give_a_past(load.customers[0])
    load.start()
    serves(bank, load, "its founding")

    restart(bank, load, 1, NEW)
    refill(bank, load, 1)
    restart(bank, load, 2, NEW, by=signal.SIGKILL)
    refill(bank, load, 3)
    restart(bank, load, 3, NEW)
    # One old customer stays as it is, and the session of the other goes on in the new program.
    load.customers[1].version = NEW
    serves(bank, load, "an upgrade of a customer")

    load.finish()
    audit(bank, load)
    for branch in BRANCHES:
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
            for log in filter(Path.exists, map(bank.log, BRANCHES)):
                print(f"== {log.name}\n{log.read_text()[-4_000:]}", file=sys.stderr)
            raise
