"""A durable bank on loopback, each of whose branches runs the old programs or the new."""

import json
import shutil
import signal
from contextlib import ExitStack

from programs import PATIENCE, PROGRAMS, kill, reserve_address, run, start, wait_for

OLD, NEW = "old", "new"
FOUNDERS = (1, 2, 3)
OPENING = 3_000


class MixedBank(ExitStack):
    """The old `launcher init` sets it up. Closing it ends its branches."""

    def __init__(self, directory, released):
        super().__init__()
        self.directory, self.file = directory, directory / "bank.json"
        self.programs = {OLD: released, NEW: PROGRAMS}
        self.processes, self.versions = {}, {}
        self.branches = list(FOUNDERS)
        addresses = ",".join(reserve_address(self) for _ in FOUNDERS)
        flags = ["--address", addresses, "--balance", str(OPENING)]
        run([str(released / "launcher"), "init", str(directory), *flags])

    def command(self, version, program, *words):
        words = [self.programs[version] / program, *words, "--tls", self.directory]
        return list(map(str, words))

    def release(self, version):
        """Its number, such as 0.1.1."""
        return run([str(self.programs[version] / "branch"), "--version"]).stdout.split()[-1]

    def change(self, verb, *words, expect=0):
        """Runs `launcher add` or `launcher retire`."""
        return run(self.command(NEW, "launcher", verb, self.file, *words), expect=expect)

    def data(self, branch):
        return self.directory / f"data-{branch}"

    def log(self, branch):
        return self.directory / f"branch-{branch}.log"

    def start(self, branch, version):
        words = [self.file, "--id", branch, "--data-dir", self.data(branch), "--copies", 2]
        words += ["--delay", 0, "--on-behind", "pull", "--quiet"]
        self.processes[branch] = start(self.command(version, "branch", *words), self.log(branch))
        self.versions[branch] = version
        self.callback(kill, self.processes[branch])

    def stop(self, branch, by=signal.SIGTERM):
        process = self.processes.pop(branch)
        process.send_signal(by)
        code = process.wait(PATIENCE)
        assert code == (0 if by == signal.SIGTERM else -by), f"branch {branch} exited with {code}"

    def wipe(self, branch):
        shutil.rmtree(self.data(branch))

    def check_alive(self):
        for branch, process in self.processes.items():
            assert process.poll() is None, f"branch {branch} exited with {process.returncode}"

    def status(self, version, account="shared"):
        """The rows of that version's `launcher status`, or none if it finds any trouble."""
        self.check_alive()
        words = self.command(version, "launcher", "status", self.file, "--account", account)
        ended = run(words, expect=None)
        assert ended.returncode in (0, 1), ended.stderr
        if ended.returncode:
            return []
        # An old branch does not tell its settings, so its row is shorter.
        table = ended.stdout.splitlines()[: 1 + len(self.branches)]
        heading, *rows = (line.split() for line in table)
        return [dict(zip(heading, row, strict=False)) for row in rows]

    def wait_until_up(self):
        for version in (OLD, NEW):
            wait_for(
                f"the {version} launcher to find every branch up",
                lambda version=version: (
                    [row["state"] for row in self.status(version)] == ["up"] * len(self.branches)
                ),
            )

    def balances(self, version, branch):
        words = self.command(version, "customer", self.file, "accounts", "--dest", branch)
        return {row["account"]: row["balance"] for row in json.loads(run(words).stdout)}
