"""`launcher grade --run` against programs whose gRPC calls it sees, one by one and as a class."""

import csv
import json
import shlex
import shutil
import socket
import sys

import pytest

from programs import ROOT, command, run

SUBMISSION = ROOT / "tests/python/submission.py"
HELD = "each propagation was held back"


def write_input(directory, *, moves=True):
    events = [{"id": 1, "interface": "deposit", "money": 400}, {"id": 2, "interface": "query"}]
    events = [event | ({"branch": event["id"]} if moves else {}) for event in events]
    banks = [{"id": number, "type": "branch", "balance": 0} for number in (1, 2, 3)]
    given = directory / "input.json"
    given.write_text(json.dumps([{"id": 1, "type": "customer", "events": events}, *banks]))
    return given


def grade(directory, habit, *flags, expect, moves=True, variables=()):
    """What the grader prints."""
    program = shlex.join([sys.executable, str(SUBMISSION), habit, "{input}"])
    words = command("launcher", "grade", write_input(directory, moves=moves), "--run", program)
    settings = [f"--chdir={directory}", f"TMPDIR={directory}", "no_proxy=localhost", *variables]
    return run(["env", *settings, *words, *flags], expect=expect).stdout


@pytest.mark.parametrize("habit", ["retries", "blocks", "pulls", "matches"])
def test_write_sets_are_right_however_late_propagation_is(tmp_path, habit):
    assert "also with propagation held back" in grade(tmp_path, habit, expect=0)


def test_propagating_before_the_reply_is_right_with_a_note(tmp_path):
    assert "no write set was needed" in grade(tmp_path, "waits", expect=0)


@pytest.mark.parametrize("guarantee", ["read-your-writes", "monotonic-writes"])
def test_sleeping_is_wrong_once_propagation_is_late_and_the_picture_shows_it(tmp_path, guarantee):
    told = grade(tmp_path, "sleeps", "--guarantees", guarantee, "--diagram", "run.svg", expect=1)
    assert f": {guarantee}. It should" in told
    assert HELD in told
    assert "1 of 2 inputs right" in told
    picture = (tmp_path / "run.svg").read_text()
    assert all(f">{words}<" in picture for words in ["Tell", "held back", f"(1) {guarantee}"])


def test_sleeping_is_right_where_customers_do_not_move(tmp_path):
    grade(tmp_path, "sleeps", moves=False, expect=0)


def test_the_other_two_guarantees_are_tested_if_they_are_chosen(tmp_path):
    told = grade(tmp_path, "retries", "--guarantees", "mr,wfr", expect=1)
    assert ": monotonic-reads" in told
    assert ": writes-follow-reads" in told
    grade(tmp_path, "remembers", "--guarantees", "all", expect=0)


def test_last_balances_suffice_if_the_given_input_cannot_tell_and_their_limit_is_told(tmp_path):
    told = grade(tmp_path, "totals", "--guarantees", "ryw,wfr", expect=0)
    assert "cannot show a lack of" in told


def test_a_request_must_go_to_its_branch(tmp_path):
    told = grade(tmp_path, "stays", expect=1)
    assert "event 2: a query by customer 1 never went to branch 2" in told


def test_a_bank_that_never_propagates_earns_only_what_needs_no_propagation(tmp_path):
    assert "earns 2 of 6 points" in grade(tmp_path, "keeps", moves=False, expect=1)


def test_a_program_gets_its_key_and_one_that_never_ends_keeps_most_of_its_credit(tmp_path):
    grade(tmp_path, "asks", "--guarantees", "none", expect=0)
    told = grade(tmp_path, "lingers", "--guarantees", "none", "--timeout", "20s", expect=1)
    assert "did not end by itself" in told
    assert "earns 0.9 of 1" in told


@pytest.fixture
def taken_port():
    """A port on which something listens and that gRPC may share, as with a forgotten server."""
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as server:
        yield server.getsockname()[1]


def test_a_server_that_was_left_running_is_blamed_and_not_the_balances(tmp_path, taken_port):
    flags, variables = ["--guarantees", "none", "--timeout", "20s"], [f"BASE_PORT={taken_port - 1}"]
    told = grade(tmp_path, "keeps", *flags, variables=variables, expect=3)
    assert f"had port {taken_port} before this run" in told


def test_a_class_is_safe_from_taken_ports_and_from_each_others_processes(tmp_path, taken_port):
    if run(["unshare", "-rnpf", "--mount-proc", "true"], expect=None).returncode != 0:
        pytest.skip("this system gives no private network")
    start = f'BASE_PORT={taken_port - 1} {shlex.quote(sys.executable)} submission.py %s "$1"'
    scripts = {
        "ann": f"setsid {start % 'lingers'} >/dev/null & kill -9 $$",
        "bob": start % "retries",
        "cy": start % "stays",
    }
    for name, script in scripts.items():
        (tmp_path / "class" / name).mkdir(parents=True)
        (tmp_path / "class" / name / "go").write_text(script)
        shutil.copy(SUBMISSION, tmp_path / "class" / name)
    flags = ["--class", tmp_path / "class", "--output", tmp_path / "out", "--guarantees", "ryw"]
    words = command("launcher", "grade", write_input(tmp_path), "--run", "sh go {input}", *flags)
    assert "a network of its own" in run(words, expect=1).stdout
    rows = csv.DictReader((tmp_path / "out/grades.csv").read_text().splitlines())
    marks = {row["submission"]: (row["mark"], row["points"]) for row in rows}
    assert marks == {"ann": ("wrong", "0"), "bob": ("right", "2"), "cy": ("wrong", "0")}
    assert "never went to branch 2" in (tmp_path / "out/reports/cy.html").read_text()
