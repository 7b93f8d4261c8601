"""Running branches as a supervisor would, given its commands, environments and probes."""

import json
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from hosts.network import CUSTOMERS
from programs import PATIENCE, command, kill, run, start, wait_for

# Prints the status of a GET. Its arguments are the host, the port and the path.
GET = """
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1], int(sys.argv[2]), timeout=10)
connection.request("GET", sys.argv[3])
print(connection.getresponse().status)
"""


@dataclass
class Service:
    """One branch. Its absolute paths are already under `root`."""

    root: Path
    words: list[str]
    environment: dict[str, str]
    # The host that asks for the probes, and the address, port and path of each.
    prober: int
    probes: list[tuple[str, int, str]]


def under(root, text):
    """Moves an absolute path under `root`, and leaves any other text alone."""
    return f"{root}{text}" if text.startswith("/") else text


class Supervisor(ExitStack):
    """Runs each service on the host that has its branch's id. Closing it ends them."""

    def __init__(self, network, services):
        super().__init__()
        self.network, self.services, self.processes = network, services, {}

    def start(self, branch):
        service = self.services[branch]
        program, *arguments = service.words
        settings = [f"{name}={text}" for name, text in service.environment.items()]
        words = ["env", "-i", *settings, *command(Path(program).name, *arguments)]
        process = start(self.network.on(branch, words), service.root / "warnings.log")
        self.processes[branch] = process
        self.callback(kill, process)

    def passes_probes(self, branch):
        service, process = self.services[branch], self.processes[branch]
        assert process.poll() is None, f"branch {branch} exited with {process.returncode}"
        return all(self._get(service.prober, *probe) == "200" for probe in service.probes)

    def wait_until_ready(self, branch):
        wait_for(f"the probes of branch {branch}", lambda: self.passes_probes(branch))

    def _get(self, host, *address):
        words = self.network.on(host, [sys.executable, "-c", GET, *map(str, address)])
        return run(words, expect=None).stdout.strip()


def exercise(network, services, bank):
    """Pays in, and finds the money again after restarts. `bank` is from `launcher init`."""

    def customer(*words):
        words += ("--tls", bank, "--session", bank / "session", "--timeout", f"{PATIENCE}s")
        ended = run(network.on(CUSTOMERS, command("customer", bank / "bank.json", *words)))
        return json.loads(ended.stdout)[0]["recv"][0]

    with Supervisor(network, services) as supervisor:
        for branch in services:
            supervisor.start(branch)
        for branch in services:
            supervisor.wait_until_ready(branch)
        for branch in services:
            assert customer("deposit", 10, "--dest", branch)["result"] == "success"

        # All stop before any starts again, so the money can only come from their disks.
        first, *others = supervisor.processes.values()
        first.terminate()
        assert first.wait(PATIENCE) == 0
        for process in others:
            kill(process)
        for branch in services:
            supervisor.start(branch)
        for branch in services:
            supervisor.wait_until_ready(branch)
            assert customer("query", "--dest", branch)["balance"] == 10 * len(services)
