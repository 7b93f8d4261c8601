"""examples/webhook.py against real branches."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from programs import PATIENCE, ROOT, kill, start, wait_for

SERVICE = [sys.executable, str(ROOT / "examples/webhook.py"), "0"]


def serve(bank, log, *branches):
    bank.callback(kill, start([*SERVICE, *(bank.addresses[it] for it in branches)], log))
    wait_for("the service to listen", lambda: "/\n" in log.read_text())
    return log.read_text().split()[2]


def ask(url, event=None):
    body = event and json.dumps(event).encode()
    try:
        with build_opener(ProxyHandler({})).open(url, body, PATIENCE) as reply:
            return reply.status, json.load(reply)
    except HTTPError as error:
        with error:
            return error.code, json.load(error)


def deliver(url, event):
    """Posts an event as a provider does: until it is taken or turned down."""
    replies = []
    wait_for("a final reply", lambda: replies.append(ask(url, event)) or replies[-1][0] != 503)
    return replies[-1]


def test_a_webhook_is_paid_once_whichever_services_and_branches_it_reaches(new_bank, tmp_path):
    bank = new_bank(3).start_all("--delay", "0", "--copies", "2")
    one, other = serve(bank, tmp_path / "one", 1, 3), serve(bank, tmp_path / "other", 2, 3)
    events = [{"id": f"evt_{number}", "seller": "bob", "money": 100} for number in range(10)]
    with ThreadPoolExecutor(4) as pool:
        twice = [pool.submit(deliver, url, event) for event in events for url in (one, other)]
    assert sorted(it.result()[1]["repeated"] for it in twice) == [False] * 10 + [True] * 10

    kill(bank.processes[3])
    assert deliver(other, events[0]) == (200, {"paid": True, "repeated": True})
    last = {"id": "last", "seller": "bob", "money": 40}
    assert deliver(one, last) == (200, {"paid": True, "repeated": False})
    status, body = deliver(other, last | {"money": 41})
    assert (status, body) == (400, {"error": 'the id "last" belongs to another payment'})
    assert ask(one, {"id": "", "seller": "bob", "money": 1})[0] == 400

    paid, cursor = [], ""

    def has_read_all():
        nonlocal cursor
        for url in (one, other):
            status, page = ask(f"{url}?after={cursor}")
            if status == 200:
                paid.extend((it["id"], it["amounts"]) for it in page["payments"])
                cursor = page["after"]
        return len(paid) >= 11

    wait_for("the feed", has_read_all)
    assert sorted(paid) == [(it["id"], [100, 5]) for it in events] + [("last", [40, 2])]
