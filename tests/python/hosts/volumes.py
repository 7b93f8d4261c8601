"""Data directories that are mounted volumes, on a host where nothing else can be written."""

import shutil
import sqlite3
import zlib
from contextlib import closing

from hosts.network import PORT
from programs import PROGRAMS, ROOT, run

# Runs in mount and network namespaces of its own, in the directory that holds `old`.
SCRIPT = """
mkdir -p new/branch-1 new/branch-2 new/branch-3
for volume in new/*; do mount -t tmpfs volume "$volume"; done
mount --bind old old
for place in /tmp /var/tmp "$PWD"; do
    mount --rbind "$place" "$place"
    mount -o remount,bind,ro "$place"
done
cd "$PWD"

branch bank.json --id 1 --data-dir old --quiet &
trap 'kill $!' EXIT
customer bank.json query --account savings --dest 1 --timeout 100s --quiet
launcher backup bank.json --output - | launcher restore - bank.json --data-dir new
ls -A new/branch-3
"""


def enlarge(database):
    """Adds 80 MB of commits without records to a database of format 1."""
    with closing(sqlite3.connect(database)) as connection, connection:
        ((last,),) = connection.execute("SELECT max(position) FROM journal")
        for position in range(last + 1, last + 321):
            data = bytes(256 << 10)
            checksum = zlib.crc32(position.to_bytes(8, "little") + bytes([2]) + data)
            row = (position, 2, data, checksum)
            connection.execute("INSERT INTO journal VALUES (?, ?, ?, ?)", row)


def check(network, branches, directory):
    home = directory / "volumes"
    shutil.copytree(ROOT / "tests/fixtures/format-1/data/branch-1", home / "old")
    enlarge(home / "old/branch.sqlite")
    entry = '{{"id": {0}, "type": "branch", "balance": 90, "address": "127.0.0.{0}:{1}"}}'
    (home / "bank.json").write_text(f"[{','.join(entry.format(it, PORT) for it in branches)}]")

    shell = ["env", "-i", "-C", str(home), f"PATH={PROGRAMS}:/usr/bin:/bin", "bash", "-ec", SCRIPT]
    printed = run(network.on(1, ["unshare", "--mount", *shell])).stdout
    assert '"balance": 25' in printed, printed
    assert printed.endswith("\nbranch.sqlite\n"), printed
    print("volumes: with no temporary directory, a large one was converted and restored into three")
