"""Who may say what to whom, with the certificates of `launcher init`."""

import json

import grpc
import pytest
from bank_pb2 import MsgDeliveryRequest
from bank_pb2_grpc import BankSystemStub
from grpc import StatusCode
from peer_pb2 import Bundle
from peer_pb2_grpc import PeerStub

from banks import CHANNEL_OPTIONS, error_of
from programs import PATIENCE, command, run, wait_for

DEPOSIT = MsgDeliveryRequest(interface="deposit", money="400")


@pytest.fixture
def bank(new_bank):
    return new_bank(3, tls=True).start_all("--delay", "0")


def assert_shut_out(bank, channel):
    assert error_of(BankSystemStub(channel).MsgDelivery, DEPOSIT).code() == StatusCode.UNAVAILABLE
    assert bank.status(1).balance == "0"


def deliver(bank, holder, sender):
    """The error for a bundle of protocol 0, which is looked at only if the sender is believed."""
    peer = PeerStub(bank.channel(1, bank.credentials(holder)))
    return error_of(peer.Deliver, Bundle(protocol=0, to=1, **{"from": sender}))


def test_a_deposit_with_the_customers_certificate_reaches_every_branch(bank):
    assert bank.stub(1).MsgDelivery(DEPOSIT, timeout=PATIENCE).result == "success"
    wait_for("propagation", lambda: bank.status(2).balance == bank.status(3).balance == "400")


def test_a_caller_without_tls_is_refused(bank):
    with grpc.insecure_channel(bank.addresses[1], CHANNEL_OPTIONS) as channel:
        assert_shut_out(bank, channel)


def test_a_caller_without_a_certificate_is_refused(bank):
    assert_shut_out(bank, bank.channel(1, bank.credentials(None)))


@pytest.mark.parametrize("holder", ["customer", "branch-2"])
def test_a_certificate_of_another_bank_is_refused(bank, new_bank, holder):
    assert_shut_out(bank, bank.channel(1, bank.credentials(holder, issuer=new_bank(3))))


def test_the_customers_certificate_cannot_call_the_peer_service(bank):
    for sender in range(4):
        assert deliver(bank, "customer", sender).code() == StatusCode.PERMISSION_DENIED


def test_a_branch_can_speak_only_as_itself(bank):
    error = deliver(bank, "branch-2", 3)
    assert error.code() == StatusCode.PERMISSION_DENIED
    assert "not that of branch 3" in error.details()
    error = deliver(bank, "branch-2", 2)
    assert error.code() == StatusCode.FAILED_PRECONDITION
    assert "protocol" in error.details()


def test_the_customer_refuses_branch_2_at_the_address_of_branch_1(new_bank):
    bank = new_bank(2, tls=True)
    bank.start(2, "--listen", bank.addresses[1])

    def deposit(file, branch, *flags, expect):
        flags += ("--dest", branch, "--tls", bank.directory)
        return run(command("customer", file, "deposit", 400, *flags), expect=expect).stderr

    # On a busy machine a short call can time out before it has seen the certificate.
    wait_for(
        "the customer to name the certificate that it misses",
        lambda: (
            'not valid for name "branch-1.session-bank.invalid"'
            in deposit(bank.file, 1, "--timeout", "300ms", expect=3)
        ),
    )

    # The same server is accepted as branch 2, and has taken only that deposit.
    entries = json.loads(bank.file.read_text())
    first, second = (entry for entry in entries if entry["type"] == "branch")
    first["address"], second["address"] = bank.addresses[2], bank.addresses[1]
    swapped = bank.directory / "swapped.json"
    swapped.write_text(json.dumps(entries))
    deposit(swapped, 2, expect=0)
    assert bank.status(1).balance == "400"
