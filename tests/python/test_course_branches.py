"""Our `customer` against branches that know only the course project's three fields."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest

from programs import ROOT, command, run

SIGNS = {"deposit": 1, "withdraw": -1, "query": 0}


class CourseBank:
    """Branches that serve a request only if its list equals their own.

    No clock is involved: a branch learns of the others' writes just after it has failed a request.
    """

    def __init__(self, course, opening, compares=True):
        self.compares = compares
        self.course = course
        self.balances = [opening]  # After each write.
        self.failed = 0
        self.lock = threading.Lock()

    @contextmanager
    def branch(self):
        write_set = [0]

        def deliver(request, _context):
            with self.lock:
                if self.compares and list(request.writeSet) != write_set:
                    self.failed += 1
                    write_set[:] = range(len(self.balances))
                    result, money = "failed", "null"
                else:
                    balance = self.balances[write_set[-1]]
                    if sign := SIGNS[request.interface]:
                        balance += sign * int(request.money)
                        write_set.append(len(self.balances))
                        self.balances.append(balance)
                    result, money = "success", str(balance)
            return self.course.Reply(interface=request.interface, result=result, money=money)

        method = grpc.unary_unary_rpc_method_handler(
            deliver, self.course.Request.FromString, self.course.Reply.SerializeToString
        )
        service = grpc.method_handlers_generic_handler(
            self.course.service, {self.course.method: method}
        )
        server = grpc.server(ThreadPoolExecutor(2), [service])
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}"
        finally:
            server.stop(None).wait()


def start_bank(course, cleanup, tmp_path, name, compares=True):
    """Serves the branches of an example, and gives the bank and a file with their addresses."""
    entries = json.loads((ROOT / f"input/{name}.json").read_text())
    branches = [entry for entry in entries if entry["type"] == "branch"]
    bank = CourseBank(course, branches[0]["balance"], compares)
    for entry in branches:
        entry["address"] = cleanup.enter_context(bank.branch())
    file = tmp_path / "input.json"
    file.write_text(json.dumps(entries))
    return bank, file


@pytest.mark.parametrize("batch", [1, 8])
@pytest.mark.parametrize(
    ("name", "queries", "balances"),
    [
        ("monotonic_writes", [(1, 0)], [0, 400, 0]),
        ("read_your_writes", [(1, 400)], [0, 400]),
        (
            "three_customers",
            [(1, 620), (1, 20), (2, 20), (2, 45), (3, -50)],
            [500, 620, 20, -30, 45, -50],
        ),
    ],
)
def test_the_customer_drives_branches_that_compare_lists(
    course, cleanup, tmp_path, name, queries, balances, batch
):
    bank, file = start_bank(course, cleanup, tmp_path, name)

    ended = run(command("customer", file, "--retry", "5ms", "--batch", batch))

    assert json.loads(ended.stdout) == [{"id": who, "balance": seen} for who, seen in queries]
    assert bank.balances == balances
    assert bank.failed > 0


@pytest.mark.parametrize(
    ("name", "compares", "code", "verdict"),
    [
        ("monotonic_writes", True, 0, "ok: no violation in 3 operations and 2 writes"),
        ("read_your_writes", False, 1, "read-your-writes: customer 1 deposited 400"),
        ("three_customers", True, 1, "overdraft: "),
    ],
)
def test_their_balances_are_judged(course, cleanup, tmp_path, name, compares, code, verdict):
    _, file = start_bank(course, cleanup, tmp_path, name, compares)
    history = tmp_path / "history.jsonl"

    words = command("customer", file, "--retry", "5ms", "--check", "--history", history)

    assert verdict in run(words, expect=code).stderr
    assert verdict in run(command("launcher", "check", history), expect=code).stdout
    assert "not judged" in run(command("customer", file, "query", "--check"), expect=3).stderr
