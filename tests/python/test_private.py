"""What the holder of a private certificate gets, call by call."""

import re
import shutil

import bank_pb2
import peer_pb2
import pytest
from bank_pb2 import BatchRequest, MsgDeliveryRequest, Operation, Session, StatusRequest, Ticket
from bank_pb2_grpc import BankSystemStub
from grpc import StatusCode
from grpc_reflection.v1alpha import reflection_pb2

from banks import error_of
from programs import PATIENCE, ROOT, command, run

SECRET = 987_654
LARGEST = 2**63 - 1
# The calls that answer an empty request of a private certificate with anything but a denial.
NOT_DENIED = {
    "Feed": StatusCode.OK,
    "Probe": StatusCode.OK,
    "MsgDelivery": StatusCode.INVALID_ARGUMENT,
    "Batch": StatusCode.INVALID_ARGUMENT,
    "Resolve": StatusCode.INVALID_ARGUMENT,
    "Accounts": StatusCode.OK,
}


@pytest.fixture
def bank(new_bank):
    bank = new_bank(1, tls=True).start_all()
    deposit = MsgDeliveryRequest(interface="deposit", account="bob", money=str(SECRET))
    bank.stub(1).MsgDelivery(deposit, timeout=PATIENCE)
    return bank


@pytest.fixture
def channel(bank):
    """Ann's."""
    folder = bank.directory / "ann"
    run(command("launcher", "certify", bank.directory, "--account", "ann", "--output", folder))
    return bank.channel(1, bank.credentials("ann/customer"))


def balance(bank, account):
    return int(bank.stub(1).Status(StatusRequest(account=account), timeout=PATIENCE).balance)


def assert_denied(method, request):
    error = error_of(method, request)
    assert error.code() == StatusCode.PERMISSION_DENIED, error
    assert ("bank-problem", "denied") in error.trailing_metadata()
    assert str(SECRET) not in error.details()


def test_every_call_is_denied_that_names_none_of_the_holders_accounts(channel):
    files = (bank_pb2.DESCRIPTOR, peer_pb2.DESCRIPTOR, reflection_pb2.DESCRIPTOR)
    services = [service for file in files for service in file.services_by_name.values()]
    calls = [(service.full_name, method.name) for service in services for method in service.methods]
    for service, method in [*calls, (services[0].full_name, "NotYetWritten")]:
        found = channel.unary_unary(f"/{service}/{method}").future(b"", timeout=PATIENCE).code()
        assert found == NOT_DENIED.get(method, StatusCode.PERMISSION_DENIED), method


@pytest.mark.parametrize(
    "fields",
    [
        {"interface": "query"},
        {"interface": "withdraw", "money": "1"},
        {"interface": "transfer", "money": "1", "to": "ann"},
        {"interface": "set", "key": "k", "value": "v"},
        {"interface": "get", "key": "k"},
        # Whether this overflows would tell how much the account holds.
        {"interface": "deposit", "money": str(LARGEST - SECRET)},
    ],
    ids=lambda fields: fields["interface"],
)
def test_an_operation_on_anothers_account_is_denied_with_all_of_its_batch(bank, channel, fields):
    ann = BankSystemStub(channel)
    assert_denied(ann.MsgDelivery, MsgDeliveryRequest(account="bob", **fields))
    allowed = Operation(interface="deposit", account="ann", money="5")
    assert_denied(ann.Batch, BatchRequest(operations=[allowed, Operation(account="bob", **fields)]))
    assert (balance(bank, "ann"), balance(bank, "bob")) == (0, SECRET)


def test_no_reply_to_a_payment_gives_the_payees_balance(bank, channel):
    ann = BankSystemStub(channel)
    plain = MsgDeliveryRequest(interface="deposit", account="bob", money="1")
    reply = ann.MsgDelivery(plain, timeout=PATIENCE)
    assert (reply.result, reply.money, reply.details.withheld) == ("success", "0", True)

    stamp = ann.Probe(Session(), timeout=PATIENCE).stamp
    batch = BatchRequest(
        session=Session(ticket=Ticket(session=bytes(16), counter=1, stamp=stamp)),
        operations=[
            Operation(interface="deposit", account="ann", money="5"),
            Operation(interface="deposit", account="bob", money="1"),
            Operation(interface="transfer", account="ann", to="bob", money="2"),
        ],
    )
    first, repeat = (ann.Batch(batch, timeout=PATIENCE).answers for _ in range(2))
    assert [answer.money for answer in first] == ["5", "0", "3"]
    assert [answer.money for answer in repeat] == ["3", "0", "3"]
    assert balance(bank, "bob") == SECRET + 4


def test_a_ticket_that_has_leaked_does_not_replay_anothers_answer(bank, channel):
    stamp = bank.stub(1).Probe(Session(), timeout=PATIENCE).stamp
    session = Session(ticket=Ticket(session=bytes(16), counter=1, stamp=stamp))
    request = MsgDeliveryRequest(interface="withdraw", account="bob", money="0", session=session)
    assert bank.stub(1).MsgDelivery(request, timeout=PATIENCE).money == str(SECRET)
    assert_denied(BankSystemStub(channel).MsgDelivery, request)


def test_the_manuals_recipe_for_ones_own_authority_works(new_bank):
    bank = new_bank(2, tls=True)
    for file in [*bank.directory.glob("*.pem"), *bank.directory.glob("*.key")]:
        file.unlink()
    recipe = re.search(r"```bash\n(.*?)```", (ROOT / "docs/security.md").read_text(), re.DOTALL)[1]
    slip = "issue slip clientAuth URI:session-bank:acount:ann"
    run(["bash", "-ec", f"cd {bank.directory}\n{recipe}\n{slip}"])
    for branch in bank.addresses:
        bank.start(branch, "--delay", "0")

    def customer(holder, *words, expect=0):
        folder = bank.directory / f"of-{holder}"
        folder.mkdir(exist_ok=True)
        shutil.copy(bank.directory / "ca.pem", folder)
        for end in ("pem", "key"):
            shutil.copy(bank.directory / f"{holder}.{end}", folder / f"customer.{end}")
        words += ("--tls", folder, "--session", folder / "session")
        return run(command("customer", bank.file, *words), expect=expect)

    customer("ann", "deposit", 5, "--account", "ann", "--dest", 1)
    assert '"balance": 5' in customer("ann", "query", "--account", "ann", "--dest", 2).stdout
    assert '"balance": 5' in customer("customer", "query", "--account", "ann").stdout
    assert "permission denied" in customer("ann", "query", expect=3).stderr
    assert "permission denied" in customer("slip", "query", "--account", "ann", expect=3).stderr
    certify = ("certify", bank.directory, "--account", "bob", "--output", bank.directory / "bob")
    assert "your own tools" in run(command("launcher", *certify), expect=2).stderr
