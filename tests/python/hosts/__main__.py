"""Three branches on three hosts, under load, through a partition, a kill -9 and a new address.

Each fault lasts until there is evidence that it has hit the load, however fast the machine is. At
the end the branches must hold exactly what the customers were told. Then the same hosts meet odd
names and volumes, and run the examples for nginx, systemd and Kubernetes.
`.ci/hosts` runs this.
"""

import json
import re
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

from hosts import kubernetes, names, proxy, systemd, volumes
from hosts.deployment import BRANCHES, Deployment
from hosts.histories import count_unrecorded
from hosts.load import Load
from hosts.network import CUSTOMERS, Network
from programs import PATIENCE, kill, run, wait_for

# The branches that each branch cannot hear during the partition.
CUT_OFF = {1: [3], 2: [3], 3: [1, 2]}
# The branch that is known by name.
VICTIM = 2
MOST_KILLS = 30
# What the checker says of operations that a kill caught between their commit and their record.
NOTE_OF_A_KILL = re.compile(
    r"note: could not check the (?:causes|guarantees) of (\d+) (?:write|repeated answer)s?: "
    r"there is no record of the (?:taking|try that was served first)"
)


def now():
    """The time as histories give it."""
    return time.time_ns() // 1_000


class Witness:
    """One session, in an account of its own, that sends single commands beside the load."""

    def __init__(self, bank, load):
        self.bank, self.load, self.id, self.calls = bank, load, load.new_customer(), 0
        self.account = f"witness-{self.id}"

    def send(self, branch, *words, timeout=f"{PATIENCE}s", expect=0):
        self.calls += 1
        words += ("--dest", branch, "--id", self.id, "--account", self.account, "--quiet")
        words += ("--session", self.bank.home(CUSTOMERS) / self.account, "--timeout", timeout)
        words += ("--history", self.bank.new_history(f"{self.account}-{self.calls}"))
        return run(self.bank.command(CUSTOMERS, "customer", self.bank.file, *words), expect=expect)

    def deposit(self, branch, money):
        self.send(branch, "deposit", money)
        event = {"interface": "deposit", "account": self.account, "money": money}
        self.load.count(event, "success")

    def balance(self, branch):
        return json.loads(self.send(branch, "query").stdout)[0]["recv"][0]["balance"]


def partition(network, bank, load):
    for branch, others in CUT_OFF.items():
        network.cut(branch, others)
    began = now()

    witness = Witness(bank, load)
    witness.deposit(3, 77)
    wait_for(
        "branch 1 to turn away a session that wrote at branch 3",
        lambda: "still lacks" in witness.send(1, "query", timeout="1s", expect=3).stderr,
    )
    load.wait_for_rounds(BRANCHES)
    # Until the links are given up, a partition is only a delay that TCP makes up for.
    wait_for(
        "the links to time out",
        lambda: all(
            f"Cannot reach Branch({other})" in bank.log(branch).read_text()
            for branch, others in CUT_OFF.items()
            for other in others
        ),
    )
    rows = wait_for("the status", bank.status)
    assert all(int(row["behind"]) > 0 for row in rows), rows
    told = run(bank.command(CUSTOMERS, "launcher", "status", bank.file), expect=1).stdout
    assert "branch 1: cannot reach branch 3, though this program can" in told, told

    ended = now()
    dropped = [network.heal(branch) for branch in CUT_OFF]
    assert all(dropped), dropped
    assert witness.balance(1) == 77
    load.wait_for_rounds(load.rounds)

    during = [one for one in load.tries if began < one.sent and one.ended < ended]
    made = {branch: {one.write for one in during if one.branch == branch} for branch in BRANCHES}
    for branch, others in CUT_OFF.items():
        made[branch].discard(None)
        assert made[branch], f"branch {branch} took no write during the partition"
        seen = {write for one in during if one.branch == branch for write in one.reflects}
        for other in others:
            assert not seen & made[other], f"writes of branch {other} reached branch {branch}"
    counts = [len(writes) for writes in made.values()]
    print(f"partition: the branches dropped {dropped} packets and took {counts} writes")


def crash(bank, load):
    """Kills a branch until that has left a customer in doubt about a write."""
    pause, load.pause = load.pause, 0
    for kills in range(1, MOST_KILLS + 1):
        load.wait_for_rounds([VICTIM])
        wait_for("the branch to be busy", growth_of(bank.branch_histories[VICTIM]))
        alive = now()
        kill(bank.processes[VICTIM])
        dead = now()
        load.wait_for_rounds(BRANCHES.keys() - {VICTIM})
        bank.start(VICTIM)
        bank.wait_until_up()
        load.wait_for_rounds([VICTIM])
        in_doubt = [
            one
            for one in load.tries
            if one.branch == VICTIM and one.interface != "query" and one.in_doubt
            if one.sent < dead and alive < one.ended
        ]
        if in_doubt:
            print(f"kill -9: kill {kills} left {len(in_doubt)} writes without a reply")
            load.pause = pause
            return
    raise AssertionError(f"none of {MOST_KILLS} kills met a write under way")


def growth_of(history):
    """A condition that holds once a few dozen more events have been recorded."""
    size = history.stat().st_size
    return lambda: history.stat().st_size > size + 10_000


def move(network, bank, load):
    # The address goes first, so the others get no word that their connections are dead.
    network.renumber(VICTIM, 50)
    kill(bank.processes[VICTIM])
    bank.start(VICTIM)
    witness = Witness(bank, load)
    for branch in BRANCHES:
        witness.deposit(branch, 1)
    assert [witness.balance(branch) for branch in BRANCHES] == [len(BRANCHES)] * len(BRANCHES)
    load.wait_for_rounds(load.rounds)
    print(f"new address: {network.name(VICTIM)} was found again at {network.ipv4(VICTIM)}")


def audit(bank, load):
    load.finish()
    for interface in ("deposit", "withdraw", "transfer"):
        assert load.outcomes[interface, "success"], load.outcomes
    assert load.outcomes["query", None], load.outcomes
    writes = sum(count for (_, result), count in load.outcomes.items() if result == "success")

    wait_for("agreement", lambda: {row["behind"] for row in bank.status()} == {"0"})
    for account, balance in load.balances.items():
        rows = wait_for("the status", lambda account=account: bank.status(account))
        found = {(int(row["writes"]), int(row["balance"])) for row in rows}
        assert found == {(writes, balance)}, f"{account}: not {balance} by {writes} writes: {rows}"
    print(f"agreement: {len(load.balances)} balances are those of {writes} acknowledged writes")

    bank.stop()
    verdict = bank.check()
    print(f"check of {len(bank.histories)} histories: {verdict}", end="")
    assert verdict.startswith("ok:")
    assert_all_is_checked(verdict, bank.histories)


def assert_all_is_checked(verdict, histories):
    """Only operations that the victim stored, and was killed before recording, may be noted."""
    victims = [history for history in histories if history.name.startswith(f"branch-{VICTIM}-")]
    unrecorded = count_unrecorded(victims)
    for note in (line for line in verdict.splitlines() if "note:" in line):
        match = NOTE_OF_A_KILL.match(note)
        assert match, f"the histories leave something unchecked: {note}"
        assert int(match[1]) <= unrecorded, f"the kills explain only {unrecorded}: {note}"


def main(directory):
    with Network(BRANCHES) as network:
        network.build()
        with Deployment(network, directory) as bank, Load(bank) as load:
            for branch in BRANCHES:
                bank.start(branch)
            bank.wait_until_up()
            print("up:", *bank.addresses, "" if network.has_ipv6 else "(IPv6 is not available)")
            load.start()
            load.wait_for_rounds(load.rounds)
            partition(network, bank, load)
            crash(bank, load)
            move(network, bank, load)
            audit(bank, load)
        for part in (names, volumes, proxy, systemd, kubernetes):
            part.check(network, BRANCHES, directory)


if __name__ == "__main__":
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _frame: sys.exit(128 + number))
    directory = Path(tempfile.mkdtemp(prefix="session-bank-hosts-"))
    try:
        main(directory)
    except Exception:
        for log in sorted(directory.glob("*/warnings.log")):
            print(f"{log}:\n{log.read_text()[-4_000:]}", file=sys.stderr)
        kept = shutil.make_archive("target/hosts-failure", "gztar", directory)
        print(f"The histories, logs and data are in {kept}", file=sys.stderr)
        raise
    finally:
        shutil.rmtree(directory)
