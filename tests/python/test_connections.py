"""Connections that say nothing, and too many of them."""

import resource
import socket
import ssl
import subprocess
from contextlib import ExitStack, suppress
from http.client import HTTPConnection

import pytest

from banks import PREFACE
from programs import ENVIRONMENT, PATIENCE, command, kill, reserve_address, run, wait_for

OPEN_FILES = 128


class Branch:
    """The one branch of a bank, with metrics and few open files."""

    def __init__(self, bank):
        self.bank, self.log = bank, bank.directory / "branch.log"
        flags = ("--tls", bank.directory) if bank.tls else ()
        metrics = reserve_address(bank)
        flags += ("--metrics", metrics, "--data-dir", bank.directory / "data", "--quiet")
        limit = ["sh", "-c", f'ulimit -n {OPEN_FILES} && exec "$@"', "sh"]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                limit + command("branch", bank.file, "--id", 1, *flags), stderr=log, env=ENVIRONMENT
            )
        bank.callback(kill, self.process)
        self.port = int(bank.addresses[1].rsplit(":")[1])
        self.metrics_port = int(metrics.rsplit(":")[1])
        wait_for("the branch to be ready", self.is_ready)

    def wait_to_say(self, words):
        wait_for(words, lambda: words in self.log.read_text())

    def connect(self, port, words=b""):
        connection = socket.create_connection(("127.0.0.1", port), PATIENCE)
        connection.sendall(words)
        return self.bank.enter_context(connection)

    def is_ready(self):
        page = HTTPConnection("127.0.0.1", self.metrics_port, timeout=PATIENCE)
        with suppress(ConnectionRefusedError):
            page.request("GET", "/readyz")
            return page.getresponse().read() == b"ready\n"
        return False


def wait_until_closed(connection):
    with suppress(ConnectionError, ssl.SSLEOFError):
        while connection.recv(4_096):
            pass


def test_connections_that_never_finish_their_greeting_are_closed(new_bank):
    plain, secure = Branch(new_bank(1)), Branch(new_bank(1, tls=True))
    files = secure.bank.directory
    context = ssl.create_default_context(cafile=files / "ca.pem")
    context.load_cert_chain(files / "customer.pem", files / "customer.key")
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    name = "branch-1.session-bank.invalid"
    greeted = plain.connect(plain.port, PREFACE)

    for connection in [
        plain.connect(plain.port),
        plain.connect(plain.port, PREFACE[:-1]),
        plain.connect(plain.metrics_port),
        plain.connect(plain.metrics_port, b"GET /metrics HTTP/1.1\r\n"),
        plain.connect(plain.metrics_port, b"GET /livez HTTP/1.1\r\nHost: a\r\n\r\n"),
        secure.connect(secure.port),
        context.wrap_socket(secure.connect(secure.port), server_hostname=name),
    ]:
        with connection:
            wait_until_closed(connection)

    # One that has greeted is left to the pings.
    greeted.setblocking(False)
    with pytest.raises(BlockingIOError):
        wait_until_closed(greeted)


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_a_branch_serves_on_among_more_silent_connections_than_it_has_files(new_bank, tls):
    branch = Branch(new_bank(1, tls))
    for port, limit in [(branch.port, 96), (branch.metrics_port, 8)]:
        for _ in range(2 * OPEN_FILES):
            branch.connect(port)
        branch.wait_to_say(f"Port {port} has its limit of {limit} connections")

    assert branch.is_ready()
    assert branch.bank.status(1).balance == "0"
    assert branch.log.read_text().count("closed to make room") == 2, "each port warns once"


def test_a_full_port_says_so_and_takes_callers_again_when_some_leave(new_bank):
    branch = Branch(new_bank(1))
    with ExitStack() as crowd:
        for _ in range(96):
            # The branch's first words show that it has taken the connection.
            assert crowd.enter_context(branch.connect(branch.port, PREFACE)).recv(1)
        assert branch.connect(branch.port).recv(1) == b""
        branch.wait_to_say("new ones are turned away")

    run(command("customer", branch.bank.file, "deposit", 1, "--retry", "20ms"))


def test_a_branch_that_runs_out_of_files_says_so_and_closes_silent_connections(new_bank):
    branch = Branch(new_bank(1))
    resource.prlimit(branch.process.pid, resource.RLIMIT_NOFILE, (48, OPEN_FILES))
    for _ in range(64):
        branch.connect(branch.port)

    branch.wait_to_say(f"Port {branch.port} cannot accept: Too many open files")
    assert branch.bank.status(1).balance == "0"


def test_tls_is_advised_where_the_branch_uses_it(new_bank):
    bank = new_bank(1, tls=True).start_all()
    words = command("customer", bank.file, "query", "--timeout", "0")
    wait_for("the advice", lambda: "give --tls DIR" in run(words, expect=3).stderr)


def test_tls_is_not_advised_where_a_connection_merely_ends(new_bank):
    bank = new_bank(1)
    host, port = bank.addresses[1].rsplit(":")
    with socket.create_server((host, int(port))) as server:
        server.settimeout(PATIENCE)
        words = command("customer", bank.file, "query", "--dest", 1, "--timeout", "0")
        customer = subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT)
        with server.accept()[0] as connection:
            connection.shutdown(socket.SHUT_WR)
            wait_until_closed(connection)
        errors = customer.communicate(timeout=PATIENCE)[1]
    assert "no reply came" in errors
    assert "--tls" not in errors
