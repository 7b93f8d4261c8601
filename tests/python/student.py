"""A student's solution in miniature, with a fault to plant: student.py FAULT INPUT.

A branch is the list of writes that it has applied. It hears of others' writes only when it
catches up, which it does for a session that is owed them, and between customers who cannot move.
"""

import json
import sys
from pathlib import Path

fault, path = sys.argv[1:]
entries = json.loads(Path(path).read_text())
banks = [entry for entry in entries if entry["type"] == "bank"]
amounts = []
applied = {bank["id"]: set() for bank in banks}


def balance(branch):
    total = banks[0]["balance"] + sum(amounts[write] for write in applied[branch])
    return 0 if fault == "zeros" else total


def catch_up(branch, writes, guarantee):
    if fault not in (guarantee, "never-propagates"):
        applied[branch] |= writes


def serve(event, branch, written, read):
    # Like most programs, this one needs every key that its own input has.
    reply = {"id": event["id"], "interface": event["interface"]}
    money = event["money"]
    if event["interface"] == "query":
        catch_up(branch, written, "read-your-writes")
        catch_up(branch, read, "monotonic-reads")
        read |= applied[branch]
        return reply | {"balance": balance(branch)}
    catch_up(branch, written, "monotonic-writes")
    catch_up(branch, read, "writes-follow-reads")
    change = money if event["interface"] == "deposit" else -money
    if balance(branch) + change < 0 and fault != "overdraws":
        return reply | {"result": "fail"}
    amounts.append(2 * change if fault == "doubles" and change > 0 else change)
    applied[branch].add(len(amounts) - 1)
    written |= applied[branch]
    return reply | {"result": "success"}


for customer in (entry for entry in entries if entry["type"] == "client"):
    written, read, replies = set(), set(), []
    for event in customer["events"]:
        if "dest" not in event:
            catch_up(customer["id"], set(range(len(amounts))), "propagation")
        replies.append(serve(event, event.get("dest", customer["id"]), written, read))
    print({"id": customer["id"], "recv": replies})
