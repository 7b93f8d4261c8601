"""What the test reads from the histories of customers and branches."""

import json
from dataclasses import dataclass


@dataclass
class Try:
    """One try of an operation, from a customer's history. Times are in microseconds."""

    branch: int
    interface: str
    sent: int
    ended: int = 0
    # It may have reached the branch, and got no reply.
    in_doubt: bool = False
    # The id of the write that it made, and the last write of each origin that its answer reflects.
    write: str | None = None
    reflects: tuple[str, ...] = ()


def records(text):
    """The time, kind and content of each record."""
    for line in text.splitlines():
        record = json.loads(line)
        ((kind, event),) = record["event"].items()
        yield record["at"], kind, event


def read_tries(history):
    tries = {}
    for at, kind, event in records(history.read_text()):
        if kind not in ("sent", "received", "unanswered"):
            continue
        attempt = tuple(event["attempt"].values())
        if kind == "sent":
            (interface,) = event["operation"]
            tries[attempt] = Try(event["branch"], interface, at)
            continue
        ended = tries[attempt]
        ended.ended = at
        ended.in_doubt = kind == "unanswered" and event["cause"].startswith("no reply came")
        if "reflects" in event:
            ended.write = event["outcome"]["answered"].get("write")
            ended.reflects = tuple(event["reflects"])
    return list(tries.values())


def count_unrecorded(histories):
    """The operations that a killed branch answered again, with no record of its first answer."""
    first, repeated = set(), set()
    for history in histories:
        # What follows the last line end is empty, or was cut short by the kill.
        whole, _, _ = history.read_text().rpartition("\n")
        for _, kind, event in records(whole):
            if kind == "served" and "answered" in event["outcome"]:
                steps = repeated if event["outcome"]["answered"].get("repeated") else first
                steps.add((event["attempt"]["customer"], event["attempt"]["step"]))
    return len(repeated - first)
