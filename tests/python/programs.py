"""Running the built programs, and waiting for what they do."""

import os
import random
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = Path(os.environ["SESSION_BANK_PROGRAMS"])
# The seconds that anything may take. Only a failing test waits this long.
PATIENCE = 120
# The programs take flags from the environment, and the caller's must not reach them.
ENVIRONMENT = {name: text for name, text in os.environ.items() if "SESSION_BANK_" not in name}


def command(program, *arguments):
    return [str(PROGRAMS / program), *map(str, arguments)]


def run(words, *, expect=0, stdin=""):
    """Runs a command to its end. `expect` is its exit code, or None for any."""
    ended = subprocess.run(
        words, input=stdin, capture_output=True, text=True, timeout=PATIENCE, env=ENVIRONMENT
    )
    assert expect in (None, ended.returncode), (
        f"{' '.join(words)} exited with {ended.returncode}:\n{ended.stdout}{ended.stderr}"
    )
    return ended


def start(words, log):
    """Starts a command that appends all that it prints to the file `log`."""
    with log.open("a") as file:
        return subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=ENVIRONMENT
        )


def kill(process):
    process.kill()
    process.wait()


def wait_for(what, condition):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return value


def reserve_address(stack):
    """Branches must know each other's ports before they start, so port 0 will not do.

    The kernel hands out no port below 32768 by itself. The socket stays bound, which keeps
    other tests off the port, and lets a branch listen there by allowing reuse afterwards.
    """
    holder = stack.enter_context(socket.socket())
    for port in random.sample(range(10_000, 32_768), 1_000):
        try:
            holder.bind(("127.0.0.1", port))
        except OSError:
            continue
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return f"127.0.0.1:{port}"
    raise AssertionError("found no free port")
