"""examples/client.py against real branches."""

import runpy
import shutil
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from bank_pb2 import MsgDeliveryReply, MsgDeliveryRequest, Receipt, Session
from bank_pb2_grpc import BankSystemServicer, add_BankSystemServicer_to_server

from banks import NEVER, Bank
from programs import PATIENCE, ROOT, command, kill, run, start, wait_for

CLIENT = [sys.executable, "-u", str(ROOT / "examples/client.py")]
EXAMPLE = runpy.run_path(CLIENT[-1])


class Relay(BankSystemServicer):
    """Stands in front of branch 1, and calls a hook before and after it passes on the first try."""

    def __init__(
        self,
        bank: Bank,
        before: Callable[[], None] = lambda: None,
        after: Callable[[], None] = lambda: None,
        loses_reply: bool = True,
    ) -> None:
        self.bank, self.before, self.after, self.loses_reply = bank, before, after, loses_reply
        self.tries: list[MsgDeliveryRequest] = []
        server = grpc.server(ThreadPoolExecutor(1))
        add_BankSystemServicer_to_server(self, server)
        self.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        server.start()
        bank.callback(server.stop, None)

    def Probe(self, session: Session, context: grpc.ServicerContext) -> Receipt:
        return self.bank.stub(1).Probe(session, timeout=PATIENCE)

    def MsgDelivery(
        self, request: MsgDeliveryRequest, context: grpc.ServicerContext
    ) -> MsgDeliveryReply:
        self.tries.append(request)
        is_first = len(self.tries) == 1
        if is_first:
            self.before()
        try:
            reply = self.bank.stub(1).MsgDelivery(request, timeout=PATIENCE)
        except grpc.RpcError as error:
            context.set_trailing_metadata(error.trailing_metadata())
            context.abort(error.code(), error.details())
        if is_first and self.loses_reply:
            self.after()
            context.abort(grpc.StatusCode.UNAVAILABLE, "the reply is lost")
        return reply


def wipe(bank: Bank) -> None:
    kill(bank.processes[1])
    shutil.rmtree(bank.directory / "data-1")
    bank.start(1)


def test_the_example_retries_until_it_reads_its_own_deposit(new_bank, tmp_path):
    bank = new_bank(2).start_all("--delay", NEVER)
    first, second = bank.addresses.values()
    printed = tmp_path / "printed"
    client = start([*CLIENT, first, second], printed)
    bank.callback(kill, client)

    wait_for("a failed try", lambda: "failed" in printed.read_text() or client.poll() is not None)
    bank.propagate(1)

    assert client.wait(PATIENCE) == 0, printed.read_text()
    deposit, *tries, query = printed.read_text().splitlines()
    assert deposit == f"deposit at {first}: success, the balance is 400"
    assert set(tries) == {f"query at {second}: failed, it still lacks 1 write made at branch 1"}
    assert query == f"query at {second}: success, the balance is 400"


def test_a_deposit_whose_reply_is_lost_is_sent_again_and_applied_once(new_bank):
    bank = new_bank(1).start_all()
    relay = Relay(bank)
    assert run([*CLIENT, relay.address, bank.addresses[1]]).stdout.splitlines() == [
        f"deposit at {relay.address}: failed, the reply is lost",
        f"deposit at {relay.address}: success, the balance is 400",
        f"query at {bank.addresses[1]}: success, the balance is 400",
    ]
    first, second = relay.tries
    assert first == second


def test_equal_writes_of_one_session_each_count_and_a_refusal_is_final(new_bank):
    address = new_bank(1).start_all().addresses[1]
    customer = EXAMPLE["Customer"]()
    events = [("deposit", 5), ("deposit", 5), ("withdraw", 11), ("withdraw", 10)]
    replies = [customer.send(address, *event) for event in events]
    assert [(reply.result, reply.money) for reply in replies] == [
        ("success", "5"),
        ("success", "10"),
        ("refused", "10"),
        ("success", "0"),
    ]
    with pytest.raises(EXAMPLE["Failed"], match=r"changed nothing: .* is negative"):
        customer.send(address, "deposit", -1)


def test_a_write_in_doubt_is_not_sent_anew_to_a_branch_that_has_lost_its_state(new_bank):
    bank = new_bank(1).start_all()
    relay = Relay(bank, after=lambda: wipe(bank))
    assert "may have been applied" in run([*CLIENT, relay.address, relay.address], expect=1).stderr
    assert bank.status(1).balance == "0"


def test_a_write_that_cannot_have_been_applied_gets_a_new_stamp(new_bank):
    bank = new_bank(1).start_all()
    relay = Relay(bank, before=lambda: wipe(bank), loses_reply=False)
    run([*CLIENT, relay.address, bank.addresses[1]])
    stale, fresh = (request.session.ticket.stamp.life for request in relay.tries)
    assert stale != fresh
    assert bank.status(1).balance == "400"


def test_at_its_time_out_the_example_says_whether_the_write_may_have_been_applied(new_bank):
    bank = new_bank(1).start_all()
    hasty = EXAMPLE["Customer"](timeout=0)
    with pytest.raises(EXAMPLE["OutcomeUnknown"]):
        hasty.send(Relay(bank).address, "deposit", 1)
    kill(bank.processes[1])
    with pytest.raises(EXAMPLE["Failed"]):
        hasty.send(bank.addresses[1], "deposit", 1)


def test_the_example_uses_the_banks_certificates_and_no_others(new_bank, tmp_path):
    bank = new_bank(2, tls=True).start_all("--delay", "0")
    addresses = list(bank.addresses.values())
    printed = run([*CLIENT, *addresses, "--tls", str(bank.directory)]).stdout
    assert printed.endswith(f"query at {addresses[1]}: success, the balance is 400\n")

    for directory in (None, new_bank(2).directory):
        with pytest.raises(EXAMPLE["Failed"]):
            EXAMPLE["Customer"](directory, timeout=0).send(addresses[0], "deposit", 1)
    private = tmp_path / "ann"
    run(command("launcher", "certify", bank.directory, "--account", "ann", "--output", private))
    with pytest.raises(EXAMPLE["Failed"], match="permission denied"):
        EXAMPLE["Customer"](private).send(addresses[0], "withdraw", 1)
    assert bank.status(1).balance == "400"
    assert "ca.pem" in run([*CLIENT, *addresses, "--tls", str(tmp_path)], expect=1).stderr


def test_the_example_asks_for_two_addresses():
    assert run(CLIENT, expect=1).stderr.startswith("usage:")
