"""A customer in Python, who deposits at one branch and reads the money back at another.

It shows the three things that a client needs:

- The *token* says which writes the session has made and seen. A branch that lacks one of them
  answers "failed", and the client tries again.
- A *ticket* names one write. If the reply is lost, the client sends the write again with the same
  ticket, and the branch gives its earlier answer and does not pay twice.
- With `--tls DIR`, it shows the customer's certificate from `launcher init DIR`, and checks that of
  the branch.

From the root of the repository, after `cargo build` and `pip install grpcio-tools`:

    target/debug/branch input/read_your_writes.json &
    python -m grpc_tools.protoc -I proto --python_out=target --grpc_python_out=target bank.proto
    PYTHONPATH=target python examples/client.py 127.0.0.1:50001 127.0.0.1:50002
"""

import secrets
import sys
import time
from pathlib import Path

import grpc
from bank_pb2 import MsgDeliveryReply, MsgDeliveryRequest, Session, Ticket
from bank_pb2_grpc import BankSystemStub

# In seconds: how long one call may take, and the pause before the next.
CALL_TIMEOUT = 10
PAUSE = 0.3


class Failed(Exception):
    """The operation was not served, and changed nothing."""


class OutcomeUnknown(Exception):
    """The write may or may not have been applied. With a new ticket it could count twice."""


def problem_of(error: grpc.RpcError) -> str | None:
    """The trailer with which a branch gives its word that a call changed nothing."""
    for trailer in error.trailing_metadata() or ():
        if trailer.key == "bank-problem":
            return str(trailer.value)
    return None


class Customer:
    """One session, which sends one operation at a time."""

    def __init__(self, tls: Path | None = None, timeout: float = 30) -> None:
        self.token = b""  # An empty token begins a session. Only branches look inside one.
        self.id = secrets.token_bytes(16)  # With the counter, this makes each ticket unique.
        self.counter = 0
        self.timeout = timeout
        self.credentials = None
        if tls:
            self.credentials = grpc.ssl_channel_credentials(
                root_certificates=(tls / "ca.pem").read_bytes(),
                private_key=(tls / "customer.key").read_bytes(),
                certificate_chain=(tls / "customer.pem").read_bytes(),
            )

    def send(self, address: str, interface: str, money: int = 0) -> MsgDeliveryReply:
        """Sends a query, deposit or withdraw until its result is "success" or "refused"."""
        session = Session(token=self.token)
        request = MsgDeliveryRequest(interface=interface, money=str(money), session=session)
        deadline = time.monotonic() + self.timeout
        in_doubt = False  # Whether some try may have been applied.
        while True:
            try:
                reply = self.try_once(address, request)
            except grpc.RpcError as error:
                problem = problem_of(error)
                in_doubt |= problem is None and request.session.HasField("ticket")
                reason = error.details()
                if problem == "forgotten" and not in_doubt:
                    request.session.ClearField("ticket")  # Its stamp was too old. Get a new one.
                elif problem in ("invalid", "denied", "lost", "forgotten"):
                    break
            else:
                if reply.result != "failed":
                    self.token = reply.receipt.token
                    print(f"{interface} at {address}: {reply.result}, the balance is {reply.money}")
                    return reply
                # The branch has changed nothing, and will not answer from a state that is too old.
                reason = reply.reason
            if time.monotonic() >= deadline:
                break
            print(f"{interface} at {address}: failed, {reason}")
            time.sleep(PAUSE)
        if in_doubt:
            raise OutcomeUnknown(f"the {interface} at {address} may have been applied: {reason}")
        raise Failed(f"the {interface} at {address} changed nothing: {reason}")

    def try_once(self, address: str, request: MsgDeliveryRequest) -> MsgDeliveryReply:
        """Sends the request. A write first gets a ticket, which it keeps for all its tries."""
        with self.connect(address) as channel:
            branch = BankSystemStub(channel)
            if request.interface != "query" and not request.session.HasField("ticket"):
                # The stamp lets the branch notice if it loses its record of the write.
                stamp = branch.Probe(Session(), timeout=CALL_TIMEOUT).stamp
                self.counter += 1
                ticket = Ticket(session=self.id, counter=self.counter, stamp=stamp)
                request.session.ticket.CopyFrom(ticket)
            return branch.MsgDelivery(request, timeout=CALL_TIMEOUT)

    def connect(self, address: str) -> grpc.Channel:
        """A new connection for each try is slow, but simple. A busy client keeps one per branch."""
        if self.credentials:
            return grpc.secure_channel(address, self.credentials)
        return grpc.insecure_channel(address)


def main() -> None:
    match sys.argv[1:]:
        case [first, second]:
            customer = Customer()
        case [first, second, "--tls", directory]:
            customer = Customer(Path(directory))
        case _:
            sys.exit("usage: client.py HOST:PORT HOST:PORT [--tls DIR]")
    customer.send(first, "deposit", 400)
    customer.send(second, "query")  # A new Customer's query could miss the deposit.


if __name__ == "__main__":
    try:
        main()
    except (Failed, OutcomeUnknown, OSError) as error:
        sys.exit(f"gave up: {error}")
