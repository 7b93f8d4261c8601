"""Every program ends on Ctrl-C and SIGTERM, whatever it waits for, and with its terminal."""

import fcntl
import os
import pty
import signal
import socket
import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pytest

from programs import ENVIRONMENT, PATIENCE, ROOT, command, kill, wait_for

INPUT = ROOT / "input" / "read_your_writes.json"
FAST = ("--delay", "0", "--retry", "5ms")
Process = subprocess.Popen[bytes]


def begin(cleanup: ExitStack, directory: Path, words: list[str], **streams: Any) -> Process:
    """Starts a command in `directory`, where `out` takes the streams that are not given."""
    with (directory / "out").open("a") as out:
        process = subprocess.Popen(
            words,
            cwd=directory,
            env=ENVIRONMENT | {"TMPDIR": str(directory)},
            **{"stdin": subprocess.DEVNULL, "stdout": out, "stderr": out, **streams},
        )
    cleanup.callback(kill, process)
    return process


def full_pipe(cleanup: ExitStack, path: Path) -> int:
    """A named pipe that is open, and so full that any write to it waits."""
    os.mkfifo(path)
    pipe = os.open(path, os.O_RDWR | os.O_NONBLOCK)
    cleanup.callback(os.close, pipe)
    with suppress(BlockingIOError):
        while True:
            os.write(pipe, b"\n" * 4096)
    fcntl.fcntl(pipe, fcntl.F_SETFL, 0)
    return pipe


def one_branch(directory: Path) -> Path:
    """A bank whose branch is at a port of loopback that was free."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    file = directory / "bank.json"
    file.write_text(f'[{{"id": 1, "type": "branch", "balance": 0, "address": "{address}"}}]')
    return file


def holds(path: Path, words: str) -> None:
    wait_for(f"{words} in {path.name}", lambda: path.exists() and words in path.read_text())


def end(process: Process, number: int = signal.SIGTERM) -> int:
    process.send_signal(number)
    return process.wait(PATIENCE)


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_launcher_whose_reader_has_stopped_ends(
    cleanup: ExitStack, tmp_path: Path, stream: str
) -> None:
    words = command("launcher", INPUT, *FAST, "--history", "h")
    launcher = begin(cleanup, tmp_path, words, **{stream: full_pipe(cleanup, tmp_path / "pipe")})
    holds(tmp_path / "h", '"balance":400')
    assert end(launcher, signal.SIGINT) == 3


def test_a_customer_whose_log_is_not_read_ends(cleanup: ExitStack, tmp_path: Path) -> None:
    words = command("customer", one_branch(tmp_path), "query", "--timeout", "1h", "--history", "h")
    customer = begin(cleanup, tmp_path, words, stderr=full_pipe(cleanup, tmp_path / "pipe"))
    holds(tmp_path / "h", "Does not answer")
    assert end(customer) == 3


def test_a_grader_whose_reader_has_stopped_puts_back_what_it_set_aside(
    cleanup: ExitStack, tmp_path: Path
) -> None:
    (tmp_path / "result").write_text("earlier")
    words = command("launcher", "grade", INPUT, "--run", "touch ran", "--result", "result")
    grader = begin(cleanup, tmp_path, words, stdout=full_pipe(cleanup, tmp_path / "pipe"))
    holds(tmp_path / "ran", "")
    assert end(grader) == 3
    assert (tmp_path / "result").read_text() == "earlier"
    assert not list(tmp_path.glob("session-bank-*"))


def test_a_branch_that_is_stuck_in_a_read_ends(cleanup: ExitStack, tmp_path: Path) -> None:
    os.mkfifo(tmp_path / "input")
    branch = begin(cleanup, tmp_path, command("branch", "input"))
    with (tmp_path / "input").open("w"):
        assert end(branch) == 3
    holds(tmp_path / "out", "interrupted")


def test_a_paused_branch_ends_with_its_launcher(cleanup: ExitStack, tmp_path: Path) -> None:
    pause = '[{"type": "pause", "branch": 2, "until": "1h"},'
    (tmp_path / "in.json").write_text(INPUT.read_text().replace("[", pause, 1))
    launcher = begin(cleanup, tmp_path, command("launcher", "in.json", "--history", "h"))
    holds(tmp_path / "out", "Branch(2): intf(query)")
    children = Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split()
    assert len(children) == 2
    assert end(launcher) == 3
    assert not any(Path("/proc", child).exists() for child in children)


@pytest.mark.parametrize("program", ["branch", "launcher"])
def test_a_program_ends_with_its_terminal(cleanup: ExitStack, tmp_path: Path, program: str) -> None:
    window, terminal = pty.openpty()
    words = command("launcher", INPUT, "--delay", "1h", "--check", "--log", "log")
    if program == "branch":
        words = command("branch", one_branch(tmp_path), "--history", "log")
    process = begin(cleanup, tmp_path, words, stdout=terminal)
    os.close(terminal)
    holds(tmp_path / "log", "began" if program == "branch" else "Sleep")
    (tmp_path / "log").unlink()
    process.send_signal(signal.SIGHUP)
    if program == "branch":
        holds(tmp_path / "log", "")
        assert process.poll() is None
    os.close(window)
    assert process.wait(PATIENCE) == (0 if program == "branch" else 3)
    assert not list(tmp_path.glob("session-bank-*"))
