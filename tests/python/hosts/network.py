"""Hosts made of network namespaces. Nothing here touches the machine's own network."""

import json
import secrets
import shutil
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from programs import run

# The customers' host, which also has the bridge. The other hosts have their branch's id.
CUSTOMERS = 100
# `ip netns exec NAME` shows the files of /etc/netns/NAME in place of those of /etc.
SETTINGS = Path("/etc/netns")
PORT = 5001


class Network(ExitStack):
    """Hosts on one bridge, where host N is known as hostN.test. Closing it removes them."""

    def __init__(self, branches):
        super().__init__()
        prefix = f"session-bank-{secrets.token_hex(4)}"
        self.namespaces = {host: f"{prefix}-{host}" for host in (CUSTOMERS, *branches)}
        # The last part of each host's addresses.
        self.numbers = {host: host for host in self.namespaces}
        self.names = {host: [self.name(host)] for host in self.namespaces}
        self.has_ipv6 = Path("/proc/sys/net/ipv6").exists()

    def build(self):
        if not SETTINGS.exists():
            self.callback(remove_if_empty, SETTINGS)
        for host, namespace in self.namespaces.items():
            self.callback(run, ["ip", "netns", "delete", namespace], expect=None)
            run(["ip", "netns", "add", namespace])
            self.callback(shutil.rmtree, SETTINGS / namespace, ignore_errors=True)
            (SETTINGS / namespace).mkdir(parents=True)
            (SETTINGS / namespace / "nsswitch.conf").write_text("hosts: files\n")
            if host == CUSTOMERS:
                self._ip(host, "link add name eth0 type bridge")
                # Or else the bridge would borrow an address from its ports, and change it.
                self._ip(host, "link set eth0 address 02:00:00:00:00:01")
            else:
                pair = f"type veth peer name eth0 netns {namespace}"
                self._ip(CUSTOMERS, f"link add name port{host} {pair}")
                self._ip(CUSTOMERS, f"link set port{host} master eth0 up")
            self._ip(host, "link set lo up")
            self._ip(host, "link set eth0 up")
            self._ip(host, f"address add {self.ipv4(host)}/24 dev eth0")
            if self.has_ipv6:
                added = self._ip(host, f"address add {self.ipv6(host)}/64 dev eth0 nodad", None)
                self.has_ipv6 = added.returncode == 0
        self._publish_names()

    def name(self, host):
        return f"host{host}.test"

    def ipv4(self, host):
        return f"192.0.2.{self.numbers[host]}"

    def ipv6(self, host):
        return f"2001:db8::{host}"

    def on(self, host, words):
        """The command that runs `words` on a host, with the same process id."""
        return ["ip", "netns", "exec", self.namespaces[host], *words]

    def renumber(self, host, number):
        """Gives a host another IPv4 address under the same name."""
        self._ip(host, f"address delete {self.ipv4(host)}/24 dev eth0")
        self.numbers[host] = number
        self._ip(host, f"address add {self.ipv4(host)}/24 dev eth0")
        self._publish_names()

    def add_name(self, host, name):
        self.names[host].append(name)
        self._publish_names()

    @contextmanager
    def setting(self, host, name, text):
        """For a while, gives a host's new processes another file of /etc."""
        file = SETTINGS / self.namespaces[host] / name
        before = file.read_text() if file.exists() else None
        file.write_text(text)
        try:
            yield
        finally:
            file.unlink() if before is None else file.write_text(before)

    def cut(self, host, others):
        """Makes a host drop, without a word, all that comes from the others."""
        rules = [f"ip saddr {self.ipv4(other)} counter drop" for other in others]
        rules += [f"ip6 saddr {self.ipv6(other)} counter drop" for other in others if self.has_ipv6]
        chain = "\n".join(["type filter hook input priority 0", *rules])
        self._nft(host, f"table inet partition {{\nchain input {{\n{chain}\n}}\n}}")

    def heal(self, host):
        """Undoes `cut`, and returns how many packets it dropped."""
        listed = json.loads(run(self.on(host, ["nft", "--json", "list", "ruleset"])).stdout)
        self._nft(host, "delete table inet partition")
        rules = [entry["rule"] for entry in listed["nftables"] if "rule" in entry]
        parts = [part for rule in rules for part in rule["expr"]]
        return sum(part["counter"]["packets"] for part in parts if "counter" in part)

    def _publish_names(self):
        lines = "".join(
            f"{self.ipv4(host)} {' '.join(names)}\n" for host, names in self.names.items()
        )
        for namespace in self.namespaces.values():
            # In place, since running processes have this very file mounted.
            (SETTINGS / namespace / "hosts").write_text("127.0.0.1 localhost\n" + lines)

    def _ip(self, host, words, expect=0):
        return run(["ip", "-netns", self.namespaces[host], *words.split()], expect=expect)

    def _nft(self, host, script):
        run(self.on(host, ["nft", "--file", "-"]), stdin=script + "\n")


def remove_if_empty(directory):
    with suppress(OSError):
        directory.rmdir()
