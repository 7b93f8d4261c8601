"""A bank of real branch processes on loopback."""

import json
from contextlib import ExitStack

import grpc
from bank_pb2 import StatusRequest
from bank_pb2_grpc import BankSystemStub

from programs import PATIENCE, command, kill, reserve_address, run, start, wait_for

# No proxy, and no connection or backoff that is shared with an earlier channel.
CHANNEL_OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
# With this delay, a write stays at its branch until the test calls `Bank.propagate`.
NEVER = "1h"
# The words with which a caller begins HTTP/2.
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"


class Bank(ExitStack):
    """The files of `launcher init`, and the branches started from them. Closing it ends them."""

    def __init__(self, directory, size, tls):
        super().__init__()
        self.directory, self.file, self.tls = directory, directory / "bank.json", tls
        self.addresses = {branch: reserve_address(self) for branch in range(1, size + 1)}
        self.processes = {}
        run(command("launcher", "init", directory, "--address", ",".join(self.addresses.values())))
        # The tests start from the course's rules, and give a flag for any other.
        settings, *branches = json.loads(self.file.read_text())
        settings = {key: settings[key] for key in ("type", "bank")}
        self.file.write_text(json.dumps([settings, *branches]))

    def start(self, branch, *flags):
        """Starts a branch, and waits until it serves."""
        log = self.directory / f"branch-{branch}.log"
        log.write_text("")
        flags += ("--data-dir", self.directory / f"data-{branch}", "--verbose")
        flags += ("--tls", self.directory) if self.tls else ()
        process = start(command("branch", self.file, "--id", branch, *flags), log)
        self.processes[branch] = process
        self.callback(lambda: print(log.read_text()[-4_000:]))
        self.callback(kill, process)

        def listens():
            assert process.poll() is None, log.read_text()
            return "Listen on" in log.read_text()

        wait_for(f"branch {branch} to listen", listens)

    def start_all(self, *flags):
        for branch in self.addresses:
            self.start(branch, *flags)
        wait_for(
            "the branches to meet",
            lambda: not any(self.status(branch).recovering for branch in self.addresses),
        )
        return self

    def propagate(self, branch):
        """Lets out the writes that a branch holds back, by restarting it without a delay."""
        self.processes[branch].terminate()
        assert self.processes[branch].wait(PATIENCE) == 0
        self.start(branch, "--delay", "0")

    def credentials(self, holder, issuer=None):
        """Trusts this bank, and shows the certificate that `issuer` gave to `holder`, if any."""
        directory = (issuer or self).directory
        own = [(directory / f"{holder}.{end}").read_bytes() for end in ("key", "pem") if holder]
        return grpc.ssl_channel_credentials((self.directory / "ca.pem").read_bytes(), *own)

    def channel(self, branch, credentials=None):
        address = self.addresses[branch]
        if not self.tls:
            return self.enter_context(grpc.insecure_channel(address, CHANNEL_OPTIONS))
        credentials = credentials or self.credentials("customer")
        return self.enter_context(grpc.secure_channel(address, credentials, CHANNEL_OPTIONS))

    def stub(self, branch):
        return BankSystemStub(self.channel(branch))

    def status(self, branch):
        with self.channel(branch) as channel:
            return BankSystemStub(channel).Status(StatusRequest(), timeout=PATIENCE)


def error_of(method, request):
    """The status with which a call ends, which must not be success."""
    try:
        reply = method(request, timeout=PATIENCE)
    except grpc.RpcError as error:
        return error
    raise AssertionError(f"the call succeeded: {reply}")
