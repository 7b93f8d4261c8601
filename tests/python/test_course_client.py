"""A client that knows only the course project's three fields, against our branches."""

import pytest
from grpc import StatusCode

from banks import NEVER, error_of
from programs import PATIENCE, wait_for


class Client:
    def __init__(self, course, bank):
        self.course, self.bank, self.write_set = course, bank, [0]

    def method(self, branch):
        return self.bank.channel(branch).unary_unary(
            f"/{self.course.service}/{self.course.method}",
            self.course.Request.SerializeToString,
            self.course.Reply.FromString,
        )

    def request(self, interface, money):
        return self.course.Request(interface=interface, money=money, writeSet=self.write_set)

    def try_once(self, branch, interface, money="0"):
        reply = self.method(branch)(self.request(interface, money), timeout=PATIENCE)
        assert reply.interface == interface
        if reply.result != "failed" and interface != "query":
            self.write_set.append(len(self.write_set))
        return reply.result, reply.money

    def send(self, *operation):
        def served():
            answer = self.try_once(*operation)
            return answer != ("failed", "0") and answer

        return wait_for("the branch to catch up", served)


@pytest.mark.parametrize(
    ("interface", "money", "balance"), [("query", "0", "400"), ("withdraw", "400", "0")]
)
def test_a_request_fails_until_the_deposit_made_elsewhere_arrives(
    course, new_bank, interface, money, balance
):
    bank = new_bank(2).start_all("--delay", NEVER)
    client = Client(course, bank)
    assert client.try_once(1, "deposit", "400") == ("success", "400")
    assert client.try_once(2, interface, money) == ("failed", "0")
    bank.propagate(1)
    assert client.send(2, interface, money) == ("success", balance)
    assert bank.status(2).balance == balance


def test_each_of_two_equal_deposits_counts(course, new_bank):
    bank = new_bank(1).start_all()
    assert Client(course, bank).try_once(1, "deposit", "5") == ("success", "5")
    assert Client(course, bank).try_once(1, "deposit", "5") == ("success", "10")


def test_lack_of_funds_is_a_failed_precondition_and_no_write(course, new_bank):
    client = Client(course, new_bank(1).start_all())
    client.send(1, "deposit", "400")
    error = error_of(client.method(1), client.request("withdraw", "401"))
    assert error.code() == StatusCode.FAILED_PRECONDITION
    assert error.details() == "not enough money: the balance is 400"
    assert [write.sequence for write in client.bank.status(1).applied] == [1]
    assert client.send(1, "withdraw", "400") == ("success", "0")


@pytest.mark.parametrize(
    ("interface", "money", "write_set", "cause"),
    [
        ("", "", [], "is not an interface"),
        ("borrow", "1", [0], '"borrow" is not an interface'),
        ("deposit", "", [0], "amount"),
        ("deposit", "null", [0], "null"),
        ("deposit", "1.5", [0], "1.5"),
        ("withdraw", "-1", [0], "-1"),
        ("deposit", str(2**63), [0], str(2**63)),
        ("deposit", "1", [0, -1], "writeSet holds -1"),
        ("propagate_deposit", "1", [0], "no write id"),
        ("propagate_withdraw", "1", [0], "no write id"),
    ],
)
def test_a_bad_request_is_an_invalid_argument_and_the_branch_lives_on(
    course, new_bank, interface, money, write_set, cause
):
    client = Client(course, new_bank(1).start_all())
    request = course.Request(interface=interface, money=money, writeSet=write_set)
    error = error_of(client.method(1), request)
    assert error.code() == StatusCode.INVALID_ARGUMENT
    assert cause in error.details()
    assert client.try_once(1, "deposit", "7") == ("success", "7")
