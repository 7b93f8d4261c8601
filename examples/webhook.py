"""A marketplace's service that stores nothing: it takes a webhook, pays with a fee, reads the feed.

A payment provider posts {"id": "evt_1", "seller": "bob", "money": 100} when a buyer has paid, and
posts it again, to any copy of this service, until it gets a 200. The event's id is the payment's,
so the bank pays once, and the service needs no session, no ticket and no table of events.

    POST /            pays the seller, less the fee
    GET  /?after=...  the payments after a cursor, and the next cursor

After the steps at the top of client.py, with branches that have a --data-dir:

    PYTHONPATH=target python examples/webhook.py 8000 127.0.0.1:50001 127.0.0.1:50002

A real service must also check the provider's signature.
"""

import json
import random
import sys
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import TypeVar
from urllib.parse import parse_qs, urlsplit

import grpc
from bank_pb2 import BatchRequest, FeedRequest, Operation
from bank_pb2_grpc import BankSystemStub

FEE_PERCENT = 5
CALL_SECONDS = 5

Reply = TypeVar("Reply")
branches: list[BankSystemStub] = []


def at_any_branch(call: Callable[[BankSystemStub], Reply]) -> Reply:
    """Tries each branch in turn. With an id, it does not matter what became of an earlier try."""
    *others, last = random.sample(branches, len(branches))
    for branch in others:
        try:
            return call(branch)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
                raise
    return call(last)


def pay(body: bytes) -> object:
    event = json.loads(body)
    event_id, seller, money = event["id"], event["seller"], event["money"]
    if not (event_id and seller and isinstance(money, int)):
        raise ValueError("an event needs an id, a seller and a whole amount of money")
    fee = money * FEE_PERCENT // 100
    request = BatchRequest(
        operations=[
            Operation(interface="payment", payment_id=event_id, legs=2),
            Operation(interface="deposit", account=seller, money=str(money)),
            Operation(interface="transfer", account=seller, to="fees", money=str(fee)),
        ]
    )
    outcome = at_any_branch(lambda it: it.Batch(request, timeout=CALL_SECONDS)).answers[0].details
    return {"paid": not outcome.refusal, "repeated": outcome.repeated}


def read_feed(cursor: str) -> object:
    page = at_any_branch(lambda it: it.Feed(FeedRequest(cursor=cursor), timeout=CALL_SECONDS))
    payments = [
        {"id": payment.payment_id, "amounts": [int(leg.money) for leg in payment.legs]}
        for payment in page.payments
    ]
    return {"payments": payments, "after": page.cursor}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.answer(lambda: pay(self.rfile.read(int(self.headers["Content-Length"]))))

    def do_GET(self) -> None:
        self.answer(lambda: read_feed(parse_qs(urlsplit(self.path).query).get("after", [""])[0]))

    def answer(self, work: Callable[[], object]) -> None:
        try:
            status, body = HTTPStatus.OK, work()
        except (KeyError, TypeError, ValueError) as error:
            status, body = HTTPStatus.BAD_REQUEST, {"error": repr(error)}
        except grpc.RpcError as error:
            is_final = error.code() == grpc.StatusCode.INVALID_ARGUMENT
            status = HTTPStatus.BAD_REQUEST if is_final else HTTPStatus.SERVICE_UNAVAILABLE
            body = {"error": error.details()}
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())


def main() -> None:
    match sys.argv[1:]:
        case [port, *addresses] if port.isdigit() and addresses:
            branches.extend(BankSystemStub(grpc.insecure_channel(it)) for it in addresses)
        case _:
            sys.exit("usage: webhook.py PORT HOST:PORT...")
    with ThreadingHTTPServer(("127.0.0.1", int(port)), Handler) as server:
        print(f"Listen on http://127.0.0.1:{server.server_port}/", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
