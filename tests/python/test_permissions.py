"""A data directory that the branch's user may not use."""

import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from programs import ENVIRONMENT, PATIENCE, PROGRAMS, ROOT, command, run

# Root may do anything, so it runs the branch as nobody.
USER = 65_534 if os.geteuid() == 0 else None


@pytest.mark.parametrize(
    ("name", "mode", "denied"),
    [
        (".", 0o500, "make files in the data directory"),
        (".", 0o000, "make files in the data directory"),
        ("branch.sqlite", 0o400, "read and write branch.sqlite"),
        ("branch.sqlite", 0o000, "read and write branch.sqlite"),
        ("branch.acknowledged", 0o400, "read and write branch.acknowledged"),
    ],
)
def test_the_error_names_the_permission_that_is_missing(cleanup, name, mode, denied):
    home = Path(cleanup.enter_context(TemporaryDirectory()))
    program = shutil.copy(PROGRAMS / "branch", home)
    file = shutil.copy(ROOT / "input/read_your_writes.json", home)
    run(command("launcher", file, "--simulate", "--data-dir", home))
    data = home / "branch-1"
    for path in [home, *home.rglob("*")] if USER else []:
        os.chown(path, USER, USER)
    (data / name).chmod(mode)

    words = [program, file, "--id", "1", "--listen", "127.0.0.1:0", "--data-dir", data]
    ended = subprocess.run(
        words, user=USER, capture_output=True, text=True, timeout=PATIENCE, env=ENVIRONMENT
    )

    assert ended.returncode != 0
    assert f"{data}: permission denied: this user may not {denied}." in ended.stderr
