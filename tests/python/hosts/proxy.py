"""The manual's set-up for nginx, which passes TLS through and routes it by host name."""

import json
import re
from contextlib import ExitStack

from hosts.network import CUSTOMERS, PORT
from programs import PATIENCE, ROOT, command, kill, run, start

NAMES = ["a.example", "b.example", "c.example"]


def settings(network, branches, home):
    manual = (ROOT / "docs/security.md").read_text()
    text = re.search(r"```nginx\n(.*?)```", manual, re.DOTALL)[1]
    for branch in branches:
        text = text.replace(f"192.0.2.{branch}:", f"{network.ipv4(branch)}:")
    return f"""
        load_module /usr/lib/nginx/modules/ngx_stream_module.so;
        daemon off; master_process off; pid {home}/nginx.pid; events {{}}
        {text}"""


def check(network, branches, directory):
    """The branches too reach each other only through the proxy, on the customers' host."""
    home = directory / "proxy"
    run(command("launcher", "init", home, "--address", ",".join(f"{it}:443" for it in NAMES)))
    ann = home / "ann"
    run(command("launcher", "certify", home, "--account", "ann", "--no-deposits", "-o", ann))
    (home / "nginx.conf").write_text(settings(network, branches, home))
    for name in NAMES:
        network.add_name(CUSTOMERS, name)

    def customer(holder, words, expect=0):
        flags = ["--tls", holder, "--session", home / "session", "--timeout", f"{PATIENCE}s"]
        words = command("customer", home / "bank.json", *words.split(), *flags)
        return run(network.on(CUSTOMERS, words), expect=expect)

    with ExitStack() as running:
        log = home / "warnings.log"
        nginx = ["nginx", "-e", "stderr", "-c", str(home / "nginx.conf")]
        running.callback(kill, start(network.on(CUSTOMERS, nginx), log))
        for branch in branches:
            words = ["branch", home / "bank.json", "--id", branch, "--tls", home, "--copies", 2]
            words += ["--listen", f"{network.ipv4(branch)}:{PORT}", "--delay", 0, "--quiet"]
            running.callback(kill, start(network.on(branch, command(*words)), log))

        customer(home, "deposit 70 --account bob --dest 1")
        customer(home, "deposit 50 --account ann --dest 2")
        assert "success" in customer(ann, "transfer 20 --account ann --to bob --dest 3").stdout
        assert "permission denied" in customer(ann, "withdraw 1 --account bob", expect=3).stderr
        (result,) = json.loads(customer(home, "query --account bob --dest 1").stdout)
        assert result["recv"][0]["balance"] == 90
    print("nginx: each name led to its branch, and a private certificate stayed private")
