"""The unit of examples/deploy: verified by systemd, and then run as it says."""

import re
import shlex
import shutil
from collections import defaultdict

from hosts.network import PORT
from hosts.supervised import Service, exercise, under
from programs import PROGRAMS, ROOT, command, run

UNIT = ROOT / "examples/deploy/session-bank@.service"


def verify(unit):
    """All that systemd has to say of an instance, with the programs where the unit wants them."""
    script = 'mount --bind "$1" /usr/local/bin && exec systemd-analyze verify "$2"'
    instance = str(unit).replace("@.", "@1.")
    ended = run(
        ["unshare", "--mount", "sh", "-c", script, "sh", str(PROGRAMS), instance], expect=None
    )
    assert ended.returncode == 0 or ended.stderr
    return ended.stdout + ended.stderr


def service_of(branch, root, bank):
    specifiers = {"%i": str(branch), "%d": "/run/credentials", "%S": "/var/lib"}
    text = re.sub("%.", lambda match: specifiers[match[0]], UNIT.read_text())
    settings = defaultdict(list)
    for name, value in re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE):
        settings[name].append(value)

    credentials = root / "run/credentials"
    credentials.mkdir(parents=True)
    for name, source in (line.split(":") for line in settings["LoadCredential"]):
        shutil.copy(bank / source.removeprefix("/etc/session-bank/"), credentials / name)
    pairs = (line.split("=", 1) for line in settings["Environment"])
    environment = {name: under(root, value) for name, value in pairs}
    # The branch may write nowhere else.
    (state,) = (root / "var/lib" / name for name in settings["StateDirectory"])
    assert environment["SESSION_BANK_DATA_DIR"] == str(state)
    # For a dynamic user, systemd makes it elsewhere and leaves a link.
    private = root / "var/lib/private" / settings["StateDirectory"][0]
    private.mkdir(parents=True)
    state.parent.mkdir()
    state.symlink_to(private)

    address, port = environment["SESSION_BANK_METRICS"].split(":")
    probes = [(address, int(port), path) for path in ("/livez", "/readyz")]
    return Service(root, shlex.split(*settings["ExecStart"]), environment, branch, probes)


def copy_as_the_manual_says(root):
    manual = (ROOT / "docs/deployment.md").read_text()
    *words, source, target = re.search(r"`(cp -a .*?)`", manual)[1].split()
    run([*words, under(root, source), str(root / target)])
    assert not (root / target).is_symlink()
    assert (root / target / "branch.sqlite").is_file()


def check(network, branches, directory):
    assert verify(UNIT) == "", verify(UNIT)
    misspelt = directory / UNIT.name
    misspelt.write_text(UNIT.read_text().replace("Restart=", "Restrat="))
    assert "Restrat" in verify(misspelt)

    bank = directory / "systemd-bank"
    addresses = ",".join(f"{network.name(branch)}:{PORT}" for branch in branches)
    run(command("launcher", "init", bank, "--address", addresses))
    services = {one: service_of(one, directory / f"unit-{one}", bank) for one in branches}
    exercise(network, services, bank)
    copy_as_the_manual_says(services[2].root)
    print(f"systemd: the unit is verified, and its command ran {len(services)} branches")
