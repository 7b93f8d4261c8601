"""A customer in Python, who deposits at one branch and reads the money back at another.

From the root of the repository, after `cargo build` and `pip install grpcio-tools`:

    target/debug/branch input/read_your_writes.json --id 1 &
    target/debug/branch input/read_your_writes.json --id 2 &
    python -m grpc_tools.protoc -I proto --python_out=target --grpc_python_out=target bank.proto
    PYTHONPATH=target python examples/client.py 127.0.0.1:50001 127.0.0.1:50002
"""

import sys
import time

import grpc
from bank_pb2 import MsgDeliveryRequest, Session
from bank_pb2_grpc import BankSystemStub


def send(address: str, token: bytes, interface: str, money: int = 0) -> bytes:
    """Has a branch serve one operation, and returns the token for the next."""
    # The token says which writes this session has made and seen. Only branches look inside.
    session = Session(token=token)
    request = MsgDeliveryRequest(interface=interface, money=str(money), session=session)
    with grpc.insecure_channel(address) as channel:
        for _ in range(100):
            # An exception here leaves a write in doubt. To resend one safely, see Ticket in
            # bank.proto.
            reply = BankSystemStub(channel).MsgDelivery(request, timeout=30, wait_for_ready=True)
            if reply.result != "failed":
                print(f"{interface} at {address}: {reply.result}, the balance is {reply.money}")
                return reply.receipt.token
            # The branch has changed nothing, and will not answer from a state that is too old.
            print(f"{interface} at {address}: failed, {reply.reason}")
            time.sleep(0.3)
    sys.exit(f"gave up: the branch at {address} has not caught up")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: client.py HOST:PORT HOST:PORT")
    token = send(sys.argv[1], b"", "deposit", 400)  # An empty token begins a session.
    send(sys.argv[2], token, "query")  # With b"" here, the query could miss the deposit.
