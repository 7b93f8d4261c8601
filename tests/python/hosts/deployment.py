"""A bank whose branches each have a host, their own key only, a disk and a history."""

import shutil
from contextlib import ExitStack

from hosts.network import CUSTOMERS, PORT
from programs import PATIENCE, command, kill, run, start, wait_for

# Each branch, and what it does when it is behind.
BRANCHES = {1: "fail", 2: "wait", 3: "pull"}
OPENING = 3_000


class Deployment(ExitStack):
    """Branch 1 has an IPv4 address, 2 a name, and 3 an IPv6 address. Closing it ends them."""

    def __init__(self, network, directory):
        super().__init__()
        self.network, self.directory, self.processes = network, directory, {}
        self.histories = []
        # The history of each branch's present process.
        self.branch_histories = {}
        third = f"[{network.ipv6(3)}]" if network.has_ipv6 else network.ipv4(3)
        self.addresses = [f"{host}:{PORT}" for host in (network.ipv4(1), network.name(2), third)]
        issued = directory / "issued"
        flags = ("--address", ",".join(self.addresses), "--balance", OPENING)
        run(command("launcher", "init", issued, *flags))
        self.file = issued / "bank.json"
        # A branch that is cut off must go on taking writes.
        self.file.write_text(self.file.read_text().replace('"copies": 2', '"copies": 1'))
        for host in network.namespaces:
            holder = "customer" if host == CUSTOMERS else f"branch-{host}"
            self.home(host).mkdir()
            for name in ("ca.pem", f"{holder}.pem", f"{holder}.key"):
                shutil.copy(issued / name, self.home(host))

    def home(self, host):
        return self.directory / f"host-{host}"

    def log(self, branch):
        return self.home(branch) / "warnings.log"

    def command(self, host, *words):
        return self.network.on(host, command(*words, "--tls", self.home(host)))

    def new_history(self, name):
        """The file for one more process's history, which `check` will read."""
        path = self.directory / f"{name}.jsonl"
        assert path not in self.histories
        self.histories.append(path)
        return path

    def start(self, branch):
        history = self.new_history(f"branch-{branch}-{len(self.histories)}")
        self.branch_histories[branch] = history
        words = ["branch", self.file, "--id", branch, "--on-behind", BRANCHES[branch], "--quiet"]
        words += ["--delay", 0, "--data-dir", self.home(branch) / "data", "--history", history]
        self.processes[branch] = start(self.command(branch, *words), self.log(branch))
        self.callback(kill, self.processes[branch])

    def status(self, account="shared"):
        """The rows of `launcher status`, or none if a branch gives no figures."""
        for branch, process in self.processes.items():
            assert process.poll() is None, f"branch {branch} exited with {process.returncode}"
        words = self.command(CUSTOMERS, "launcher", "status", self.file, "--account", account)
        ended = run(words, expect=None)
        assert ended.returncode in (0, 1), ended.stderr
        # What follows the table tells of troubles, such as peers out of reach in a partition.
        heading, *rows = (line.split() for line in ended.stdout.splitlines()[: 1 + len(BRANCHES)])
        if any(len(row) < len(heading) for row in rows):
            return []
        return [dict(zip(heading, row, strict=True)) for row in rows]

    def wait_until_up(self):
        states = ["up"] * len(BRANCHES)
        wait_for("all branches", lambda: [row["state"] for row in self.status()] == states)

    def stop(self):
        for process in self.processes.values():
            process.terminate()
        for branch, process in self.processes.items():
            assert process.wait(PATIENCE) == 0, f"branch {branch} exited with {process.returncode}"

    def check(self):
        return run(command("launcher", "check", *self.histories)).stdout
