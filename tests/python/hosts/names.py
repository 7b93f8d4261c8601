"""Host names that mean loopback at home, come late, or take long to look up."""

import json
import sys
from contextlib import ExitStack

from hosts.network import CUSTOMERS, PORT
from programs import command, kill, run, start, wait_for

# A name server that takes five seconds to give its argument as the address of any name.
SLOW_SERVER = """
import socket, sys, threading
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("127.0.0.1", 53))
print("serving", flush=True)
while True:
    query, caller = server.recvfrom(512)
    question = query[12 : query.index(0, 12) + 5]
    wants_ipv4 = question[-4:-2] == bytes([0, 1])
    record = bytes.fromhex("c00c 0001 0001 00000000 0004") + socket.inet_aton(sys.argv[1])
    head = query[:2] + bytes.fromhex(f"8180 0001 000{int(wants_ipv4)} 0000 0000")
    threading.Timer(5, server.sendto, [head + question + record * wants_ipv4, caller]).start()
"""


class OneBranch(ExitStack):
    """A bank of one branch, on host 1 under this name."""

    def __init__(self, network, directory, name):
        super().__init__()
        self.network, self.home = network, directory / name
        self.file, self.log = self.home / "bank.json", self.home / "warnings.log"
        run(command("launcher", "init", self.home, "--address", f"{name}:{PORT}"))

    def start(self, *flags):
        words = command("branch", self.file, "--id", 1, "--verbose", *flags)
        process = start(self.network.on(1, words), self.log)
        self.callback(kill, process)
        return process

    def wait_to_say(self, words):
        wait_for(f"the branch to say {words}", lambda: words in self.log.read_text())

    def ask(self, *words):
        return run(self.network.on(CUSTOMERS, command(*words, "--tls", self.home))).stdout

    def assert_serves(self):
        self.wait_to_say("Listen on")
        (result,) = json.loads(self.ask("customer", self.file, "deposit", 5))
        assert result["recv"][0]["result"] == "success"
        assert " up " in self.ask("launcher", "status", self.file)
        self.ask("launcher", "backup", self.file, "--output", self.home / "backup")


def own_name(network, directory):
    with OneBranch(network, directory, "debian.test") as bank:
        network.add_name(1, "debian.test")
        with network.setting(1, "hosts", "127.0.1.1 debian.test\n"):
            without_tls = bank.start()
            bank.wait_to_say("127.0.1.1, so no other host can reach the branch")
            kill(without_tls)
            bank.log.unlink()
            bank.start("--tls", bank.home)
            bank.assert_serves()


def late_name(network, directory):
    with OneBranch(network, directory, "late.test") as bank:
        impatient = bank.start("--tls", bank.home)
        bank.wait_to_say("for late.test:5001 to be known")
        impatient.terminate()
        assert impatient.wait() == 0
        bank.log.unlink()
        bank.start("--tls", bank.home)
        bank.wait_to_say("for late.test:5001 to be known")
        network.add_name(1, "late.test")
        bank.assert_serves()


def slow_name(network, directory):
    with (
        OneBranch(network, directory, "slow.test") as bank,
        network.setting(CUSTOMERS, "nsswitch.conf", "hosts: dns\n"),
        network.setting(CUSTOMERS, "resolv.conf", "nameserver 127.0.0.1\noptions timeout:30\n"),
    ):
        server = [sys.executable, "-c", SLOW_SERVER, network.ipv4(1)]
        bank.callback(kill, start(network.on(CUSTOMERS, server), bank.log))
        bank.wait_to_say("serving")
        bank.start("--tls", bank.home, "--listen", f"{network.ipv4(1)}:{PORT}")
        bank.assert_serves()


def check(network, _branches, directory):
    for case in (own_name, late_name, slow_name):
        case(network, directory)
    print("names: a branch was reached by one that is 127.0.1.1 at home, a late one and a slow one")
