"""Callers that cancel, pile up calls, compress them, or wait long for a slow server."""

import json
import os
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc
import pytest
from bank_pb2 import MsgDeliveryRequest, Session, Ticket
from bank_pb2_grpc import BankSystemStub
from grpc import Compression, StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

from banks import NEVER, PREFACE, error_of
from programs import PATIENCE, command, kill, run, start, wait_for

REQUEST_BYTES = 2 << 20
OPEN_CALLS = 8_192
# HTTP/2's kinds of frame, two flags, and the reason for a reset.
DATA, HEADERS, RESET, SETTINGS, GO_AWAY, WINDOW_UPDATE = 0, 1, 3, 4, 7, 8
END_STREAM, END_HEADERS = 1, 4
CANCEL = (8).to_bytes(4)


def request(interface, money=0, **session):
    return MsgDeliveryRequest(interface=interface, money=str(money), session=Session(**session))


def send(stub, interface, money=0, **session):
    return stub.MsgDelivery(request(interface, money, **session), timeout=PATIENCE)


@contextmanager
def paused(process):
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def unread_bytes(address):
    """What waits in the sockets of the server at this address."""
    port = f":{int(address.rsplit(':')[1]):04X}"
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    return sum(int(row[4].split(":")[1], 16) for row in rows if row[1].endswith(port))


@pytest.mark.parametrize("how", ["cancel", "disconnect"])
def test_a_held_withdrawal_whose_caller_has_gone_is_never_applied(new_bank, how):
    bank = new_bank(2).start_all("--delay", NEVER, "--on-behind", "wait")
    token = send(bank.stub(1), "deposit", 400).receipt.token
    channel = bank.channel(2)
    withdraw = BankSystemStub(channel).MsgDelivery.future
    calls = [withdraw(request("withdraw", 1, token=token)) for _ in range(100)]
    wait_for("the withdrawals to be held", lambda: bank.status(2).held == len(calls))

    if how == "cancel":
        assert all(call.cancel() for call in calls)
    else:
        channel.close()

    wait_for("the withdrawals to be dropped", lambda: bank.status(2).held == 0)
    bank.propagate(1)
    assert send(bank.stub(2), "withdraw", 400, token=token).result == "success"


def test_calls_that_are_cancelled_while_a_branch_pauses_cost_nothing(new_bank):
    bank = new_bank(1).start_all()
    stub, address = bank.stub(1), bank.addresses[1]
    send(stub, "query")

    def wait_to_arrive(action):
        before = unread_bytes(address)
        result = action()
        wait_for("it to reach the branch's socket", lambda: unread_bytes(address) > before)
        return result

    with paused(bank.processes[1]):
        kept = wait_to_arrive(lambda: stub.MsgDelivery.future(request("deposit", 400)))
        for _ in range(50):
            call = wait_to_arrive(lambda: stub.MsgDelivery.future(request("deposit", 1)))
            wait_to_arrive(call.cancel)

    assert kept.result(PATIENCE).result == "success"
    assert send(stub, "query").money == "400"


def frame(kind, flags, stream, payload=b""):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def probe(stream):
    """A call as tonic sends it, whose message has a frame before the last. grpcio's has not."""
    headers = b"\x83\x86\xbe"  # POST, http, and the path that the first call has left.
    if stream == 1:
        path = b"/client_centric_consistency.BankSystem/Probe"
        headers = b"\x83\x86\x44" + bytes([len(path)]) + path
    message = frame(DATA, 0, stream, bytes(5))
    return frame(HEADERS, END_HEADERS, stream, headers) + message + frame(DATA, END_STREAM, stream)


@pytest.mark.parametrize("cancelled", [0, OPEN_CALLS - 1])
def test_as_many_calls_as_a_branch_takes_may_pile_up_on_one_connection(new_bank, cancelled):
    bank = new_bank(1).start_all()
    host, port = bank.addresses[1].rsplit(":")
    connection = bank.enter_context(socket.create_connection((host, int(port)), PATIENCE))
    streams = range(1, 2 * OPEN_CALLS, 2)
    calls = [PREFACE, frame(SETTINGS, 0, 0), frame(WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4))]
    calls += [probe(it) + frame(RESET, 0, it, CANCEL) for it in streams[:cancelled]]
    calls += [probe(it) for it in streams[cancelled:]]
    # No call is read before the branch goes on, as far as the sockets have room for them.
    sender = threading.Thread(target=connection.sendall, args=[b"".join(calls)])
    with paused(bank.processes[1]):
        sender.start()
        sender.join(1)

    replies, unanswered = connection.makefile("rb"), set(streams[cancelled:])
    while unanswered:
        head = replies.read(9)
        payload = replies.read(int.from_bytes(head[:3]))
        assert head[3] != GO_AWAY, payload
        if head[3] == HEADERS and head[4] & END_STREAM:
            unanswered.discard(int.from_bytes(head[5:]))


@pytest.mark.parametrize("compression", [Compression.Gzip, Compression.Deflate])
def test_a_compressed_request_is_served_up_to_the_limit_of_its_unpacked_size(new_bank, compression):
    bank = new_bank(1).start_all()
    channel = bank.channel(1)
    deliver = BankSystemStub(channel).MsgDelivery
    options = {"compression": compression, "timeout": PATIENCE}

    def deposit(size):
        """Each 0 in the list takes one byte, and packs well."""
        padded = MsgDeliveryRequest(interface="deposit", money="1", writeSet=[0] * (size - 16))
        assert padded.ByteSize() == size
        return deliver.future(padded, **options)

    assert deposit(REQUEST_BYTES).result().money == "1"
    too_large = deposit(REQUEST_BYTES + 1)
    assert too_large.code() == StatusCode.RESOURCE_EXHAUSTED
    assert str(REQUEST_BYTES) in too_large.details()
    assert bank.status(1).balance == "1"
    health = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), **options)
    assert health.status == health_pb2.HealthCheckResponse.SERVING


def test_a_slow_branch_of_the_course_is_not_pinged_until_it_hangs_up(course, cleanup, tmp_path):
    def deliver(_request, context):
        ended = threading.Event()
        context.add_callback(ended.set)
        ended.wait(PATIENCE)
        return course.Reply()

    method = grpc.unary_unary_rpc_method_handler(
        deliver, course.Request.FromString, course.Reply.SerializeToString
    )
    service = grpc.method_handlers_generic_handler(course.service, {course.method: method})
    server = grpc.server(ThreadPoolExecutor(2), [service])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    cleanup.callback(server.stop, None)
    file = tmp_path / "bank.json"
    file.write_text(json.dumps([{"id": 1, "type": "branch", "balance": 0, "address": address}]))

    ended = run(command("customer", file, "deposit", 400, "--dest", 1), expect=3)

    # Pings every 2 s would draw "Too many pings" after 10 s, and the try has 11 s.
    assert "no reply came (timed out)" in ended.stderr


def test_pings_find_a_branch_of_ours_that_hangs_while_it_holds_a_call(new_bank, tmp_path):
    bank = new_bank(2).start_all("--delay", NEVER, "--on-behind", "wait")
    session, log = ("--session", tmp_path / "session"), tmp_path / "log"
    run(command("customer", bank.file, "deposit", 400, "--dest", 1, *session))
    customer = start(command("customer", bank.file, "deposit", 1, "--dest", 2, *session), log)
    bank.callback(kill, customer)
    wait_for("the deposit to be held", lambda: bank.status(2).held == 1)

    with paused(bank.processes[2]):
        wait_for("the customer to notice", lambda: "no reply came" in log.read_text())

    assert "no reply came (timed out)" not in log.read_text()


def new_ticket(stub):
    return Ticket(session=os.urandom(16), counter=1, stamp=stub.Probe(Session()).stamp)


def test_a_ticket_at_the_wrong_branch_names_the_right_one(new_bank):
    bank = new_bank(2).start_all()
    error = error_of(
        bank.stub(2).MsgDelivery, request("deposit", 1, ticket=new_ticket(bank.stub(1)))
    )
    assert error.code() == StatusCode.ABORTED
    assert "stamp is from branch 1, and this is branch 2" in error.details()


def test_a_repeated_refusal_does_not_blame_the_present_balance(new_bank):
    stub = new_bank(1).start_all().stub(1)
    ticket = new_ticket(stub)
    assert send(stub, "withdraw", 500, ticket=ticket).reason == "not enough money: the balance is 0"
    send(stub, "deposit", 5_400)
    assert (
        send(stub, "withdraw", 500, ticket=ticket).reason
        == "not enough money (decided at an earlier try): the balance is now 5400"
    )
