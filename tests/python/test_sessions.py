"""Tokens, tickets and limits, by raw calls from bank.proto."""

import os

import pytest
from bank_pb2 import BatchRequest, MsgDeliveryRequest, Operation, Session, Ticket
from grpc import StatusCode

from banks import NEVER, error_of
from programs import PATIENCE, wait_for

# The limits of src/bank/limits.rs.
NAME_BYTES = 128
VALUE_BYTES = 1_024
BATCH = 1_024
TOKEN_BYTES = 128 * 1_024
HELD = 65_536


def query(token=b""):
    return MsgDeliveryRequest(interface="query", session=Session(token=token))


def deposit(money, ticket=None):
    return MsgDeliveryRequest(interface="deposit", money=str(money), session=Session(ticket=ticket))


def deposits(count, token=b""):
    operations = [Operation(interface="deposit", money="1")] * count
    return BatchRequest(session=Session(token=token), operations=operations)


def send(stub, request):
    return stub.MsgDelivery(request, timeout=PATIENCE)


def new_ticket(stub):
    stamp = stub.Probe(Session(), timeout=PATIENCE).stamp
    return Ticket(session=os.urandom(16), counter=1, stamp=stamp)


def assert_problem(error, code, trailer, cause):
    assert error.code() == code, error
    assert dict(error.trailing_metadata())["bank-problem"] == trailer
    assert cause in error.details()


def assert_invalid(method, request, cause):
    assert_problem(error_of(method, request), StatusCode.INVALID_ARGUMENT, "invalid", cause)


@pytest.fixture
def stub(new_bank):
    """The one branch of a bank."""
    return new_bank(1).start_all().stub(1)


@pytest.fixture
def lagging(new_bank):
    """A bank whose branch 2 holds requests, and the token of a deposit of 400 that it lacks."""
    bank = new_bank(2).start_all("--delay", NEVER, "--on-behind", "wait")
    return bank, send(bank.stub(1), deposit(400)).receipt.token


def test_a_token_that_is_cut_or_changed_anywhere_is_malformed(stub):
    token = send(stub, deposit(400)).receipt.token
    cut = [token[:length] for length in range(1, len(token))]
    changed = [token[:at] + bytes([token[at] ^ 1]) + token[at + 1 :] for at in range(len(token))]
    for damaged in [*cut, *changed, token + b"\0", b"not a token"]:
        assert_invalid(stub.MsgDelivery, query(damaged), "the token is malformed")
    assert send(stub, query(token)).money == "400"


@pytest.mark.parametrize("issuer", [1, 2, 3], ids=["same id", "id of a peer", "unknown id"])
def test_a_token_from_another_bank_names_a_lost_write(new_bank, issuer):
    token = send(new_bank(3).start_all().stub(issuer), deposit(400)).receipt.token
    stub = new_bank(2).start_all("--on-behind", "wait").stub(1)
    error = error_of(stub.MsgDelivery, query(token))
    assert_problem(error, StatusCode.NOT_FOUND, "lost", "another bank")
    assert send(stub, query()).money == "0"


def test_a_held_request_is_served_when_the_write_arrives(lagging):
    bank, token = lagging
    call = bank.stub(2).MsgDelivery.future(query(token), timeout=PATIENCE)
    wait_for("the request to be held", lambda: bank.status(2).held == 1)
    bank.propagate(1)
    assert (call.result().result, call.result().money) == ("success", "400")


def test_a_held_request_fails_before_the_deadline_of_its_call(lagging):
    bank, token = lagging
    stub = bank.stub(2)

    # The branch answers just ahead of the deadline, so on a busy machine a reply can be late. A
    # branch that ignored the deadline would miss it every time.
    def answered_in_time():
        call = stub.MsgDelivery.future(query(token), timeout=1)
        was_held = False
        while not (was_held or call.done()):
            was_held = bank.status(2).held > 0
        return was_held and call.code() == StatusCode.OK and call.result()

    reply = wait_for("a reply before the deadline", answered_in_time)
    assert (reply.result, reply.money) == ("failed", "0")
    assert not reply.HasField("receipt")


def test_a_held_request_fails_when_its_patience_ends(lagging):
    bank, token = lagging
    request = query(token)
    request.session.patience_ms = 50
    assert send(bank.stub(2), request).result == "failed"


def test_a_ticket_sent_twice_is_applied_once(stub):
    ticket = new_ticket(stub)
    first, second = (send(stub, deposit(400, ticket)) for _ in range(2))
    assert (first.result, first.money, first.details.repeated) == ("success", "400", False)
    assert (second.result, second.money, second.details.repeated) == ("success", "400", True)
    assert first.details.sequence == second.details.sequence == 1
    ticket.counter += 1
    assert send(stub, deposit(400, ticket)).money == "800"


def test_a_ticket_cannot_be_used_for_another_write(stub):
    ticket = new_ticket(stub)
    send(stub, deposit(400, ticket))
    assert_invalid(stub.MsgDelivery, deposit(5, ticket), "for another write")
    assert send(stub, query()).money == "400"


@pytest.mark.parametrize(
    ("field", "limit", "others"),
    [
        ("account", NAME_BYTES, {"interface": "deposit", "money": "1"}),
        ("to", NAME_BYTES, {"interface": "transfer", "money": "1"}),
        ("key", NAME_BYTES, {"interface": "set", "value": "Harbour Road"}),
        ("value", VALUE_BYTES, {"interface": "set", "key": "address"}),
    ],
)
def test_text_may_reach_its_limit_in_bytes_but_not_pass_it(stub, field, limit, others):
    send(stub, deposit(1))
    longest = "é" * (limit // 2)
    too_long = MsgDeliveryRequest(**others, **{field: longest + "e"})
    assert_invalid(stub.MsgDelivery, too_long, f"has {limit + 1} bytes, and the most is {limit}")
    assert send(stub, MsgDeliveryRequest(**others, **{field: longest})).result == "success"


def test_a_token_past_the_limit_is_refused_for_its_size(stub):
    assert_invalid(stub.MsgDelivery, query(bytes(TOKEN_BYTES)), "malformed")
    assert_invalid(stub.MsgDelivery, query(bytes(TOKEN_BYTES + 1)), f"the most is {TOKEN_BYTES}")


def test_a_batch_may_reach_its_limit_but_not_pass_it(stub):
    assert_invalid(stub.Batch, deposits(0), "no operations")
    assert_invalid(stub.Batch, deposits(BATCH + 1), f"the most is {BATCH}")
    answers = stub.Batch(deposits(BATCH), timeout=PATIENCE).answers
    assert [int(answer.money) for answer in answers] == list(range(1, BATCH + 1))


def test_the_largest_batch_fits_in_a_call(stub):
    name = "n" * NAME_BYTES
    largest = Operation(interface="set", account=name, key=name, value="v" * VALUE_BYTES)
    reply = stub.Batch(BatchRequest(operations=[largest] * BATCH), timeout=PATIENCE)
    assert len(reply.answers) == BATCH


def test_a_branch_that_holds_too_much_turns_away_only_what_would_wait(lagging):
    bank, token = lagging
    stub = bank.stub(2)
    held = [
        stub.Batch.future(deposits(BATCH, token), timeout=PATIENCE) for _ in range(HELD // BATCH)
    ]
    wait_for("the batches to be held", lambda: bank.status(2).held == HELD)

    error = error_of(stub.MsgDelivery, query(token))
    assert_problem(error, StatusCode.RESOURCE_EXHAUSTED, "overloaded", "too many waiting")
    assert send(stub, query()).result == "success"

    bank.propagate(1)
    assert sum(len(call.result().answers) for call in held) == HELD
    assert send(stub, query(token)).money == str(400 + HELD)


def test_a_session_that_is_merged_with_another_is_owed_its_writes(new_bank):
    bank = new_bank(2).start_all("--delay", NEVER)
    other = send(bank.stub(1), deposit(400)).receipt.token
    merged = MsgDeliveryRequest(interface="query", session=Session(other_token=other))
    assert send(bank.stub(2), merged).result == "failed"
    both = send(bank.stub(1), merged).receipt.token
    assert send(bank.stub(2), query(both)).result == "failed"
    merged.session.other_token = b"no token"
    assert_invalid(bank.stub(1).MsgDelivery, merged, "the token is malformed")
