"""`launcher grade --run` against a small program that is right, or has one planted fault."""

import json
import shlex
import sys

import pytest

from programs import ROOT, command, run

GUARANTEES = ["read-your-writes", "monotonic-reads", "monotonic-writes", "writes-follow-reads"]


def grade(directory, fault, target):
    """The tests in results.json, by name. The given input is too easy to show most faults."""
    events = [
        {"id": 1, "interface": "deposit", "money": 10, **target},
        {"id": 2, "interface": "query", "money": 0, **target},
    ]
    banks = [{"id": number, "type": "bank", "balance": 0} for number in (1, 2, 3)]
    given, results = directory / "input.json", directory / "results.json"
    given.write_text(json.dumps([{"id": 1, "type": "client", "events": events}, *banks]))
    program = shlex.join([sys.executable, str(ROOT / "tests/python/student.py"), fault, "{input}"])
    words = command("launcher", "grade", given, "--run", program, "--json", results)
    run(["env", f"TMPDIR={directory}", *words], expect=0 if fault == "none" else 1)
    return {test["name"]: test for test in json.loads(results.read_text())["tests"]}


@pytest.mark.parametrize("target", [{}, {"dest": 1}])
def test_a_right_program_gets_every_point_in_its_own_dialect(tmp_path, target):
    assert [test["score"] for test in grade(tmp_path, "none", target).values()] == [1] * 6


@pytest.mark.parametrize("guarantee", GUARANTEES)
def test_each_guarantee_is_exposed_by_its_own_input_and_named(tmp_path, guarantee):
    test = grade(tmp_path, guarantee, {"dest": 1})[f"seeded {guarantee}"]
    assert test["status"] == "failed"
    assert f": {guarantee}. It should" in test["output"]


@pytest.mark.parametrize(
    ("fault", "target", "words"),
    [
        ("never-propagates", {"dest": 1}, "read-your-writes"),
        ("never-propagates", {}, "which lacked a deposit"),
        ("doubles", {"dest": 1}, "doubled write"),
        ("overdraws", {"dest": 1}, "refused"),
        ("zeros", {}, "read 0 at branch 1: wrong balance"),
    ],
)
def test_other_faults_are_explained(tmp_path, fault, target, words):
    assert any(words in test["output"] for test in grade(tmp_path, fault, target).values())
