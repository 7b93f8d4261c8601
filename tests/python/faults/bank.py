"""A bank whose branches come and go on a few hosts, and the operator's commands to it."""

import json
import shutil
import signal
import time
from contextlib import ExitStack

from hosts.network import CUSTOMERS, PORT
from programs import PATIENCE, command, kill, run, start, wait_for

HOSTS = range(1, 7)
FOUNDERS = (1, 2, 3)
OPENING = 3_000


class ChangingBank(ExitStack):
    """All hosts see one directory, and so one file. Closing it ends the processes."""

    def __init__(self, network, directory, has_tls):
        super().__init__()
        self.network, self.directory, self.has_tls = network, directory, has_tls
        self.file = directory / "bank.json"
        # The host of each branch that has not left, and the process of each that should run.
        self.hosts = {branch: branch for branch in FOUNDERS}
        self.processes = {}
        # How many disks have been lost, and how many live branches have been told to leave.
        self.losses = self.departures = 0
        addresses = ",".join(map(self.address, FOUNDERS))
        run(command("launcher", "init", directory, "--address", addresses, "--balance", OPENING))

    def address(self, host):
        return f"{self.network.ipv4(host)}:{PORT}"

    def free_hosts(self):
        return [host for host in HOSTS if host not in self.hosts.values()]

    def listed(self, file=None):
        """The address of each branch in the bank's file, or in a copy."""
        entries = json.loads((file or self.file).read_text())
        return {entry["id"]: entry["address"] for entry in entries if entry["type"] == "branch"}

    def command(self, *words, host=CUSTOMERS):
        tls = ["--tls", self.directory] if self.has_tls else []
        return self.network.on(host, command(*words, *tls))

    def data(self, branch):
        return self.directory / f"data-{branch}"

    def start(self, branch):
        words = ["branch", self.file, "--id", branch, "--data-dir", self.data(branch), "--quiet"]
        words += [] if self.has_tls else ["--insecure"]
        words = self.command(*words, host=self.hosts[branch])
        self.processes[branch] = start(words, self.directory / f"branch-{branch}.log")
        self.callback(kill, self.processes[branch])

    def kill(self, branch):
        self.check_alive()
        kill(self.processes.pop(branch))

    def wipe(self, branch):
        self.losses += 1
        self.kill(branch)
        shutil.rmtree(self.data(branch))

    def dismiss(self, branch):
        """Returns the process, which may end from now on."""
        self.departures += 1
        return self.processes.pop(branch)

    def move(self, branch, host):
        """Changes the file in one step, since customers read it all the time."""
        old, new = (f'"{self.address(it)}"' for it in (self.hosts[branch], host))
        draft = self.file.with_suffix(".draft")
        draft.write_text(self.file.read_text().replace(old, new))
        draft.replace(self.file)
        self.hosts[branch] = host
        for process in self.processes.values():
            process.send_signal(signal.SIGHUP)

    def begin(self, verb, *words, file=None):
        """Starts `launcher add` or `launcher retire`."""
        words = self.command("launcher", verb, file or self.file, *words)
        process = start(words, self.directory / "operator.log")
        self.callback(kill, process)
        return process

    def change(self, verb, *words, killed_after=()):
        """Runs the command and kills it after each of these times, and then runs it to its end."""
        for seconds in killed_after:
            process = self.begin(verb, *words)
            time.sleep(seconds)
            kill(process)
        # A branch of a starved machine may miss the command's time-out, which is exit code 3.
        codes = (self.begin(verb, *words).wait(PATIENCE) for _ in range(3))
        code = next((code for code in codes if code != 3), 3)
        assert code == 0, f"{verb} {words} exited with {code}"

    def check_alive(self):
        for branch, process in self.processes.items():
            assert process.poll() is None, f"branch {branch} exited with {process.returncode}"

    def wait_until_all(self, column, value):
        """Waits until `launcher status` finds no trouble, and shows this for every branch."""

        def is_shown():
            self.check_alive()
            ended = run(self.command("launcher", "status", self.file), expect=None)
            (self.directory / "status.log").write_text(ended.stdout + ended.stderr)
            if ended.returncode:
                return False
            heading, *rows = (line.split() for line in ended.stdout.splitlines())
            return all(row[heading.index(column)] == value for row in rows[: len(self.hosts)])

        wait_for(f"every branch's {column} to be {value}", is_shown)
        assert self.listed().keys() == self.hosts.keys()

    def balances(self, branch):
        words = self.command("customer", self.file, "accounts", "--dest", branch)
        return {row["account"]: row["balance"] for row in json.loads(run(words).stdout)}
