"""A student's bank over real gRPC, with one habit: submission.py HABIT INPUT.

retries     a branch that lacks the customer's writes says so, and the customer tries again
blocks      such a branch keeps the customer waiting
pulls       such a branch fetches the writes
remembers   like `retries`, and the customer also carries the writes that it has read
matches     like `retries`, but a branch must have just the customer's writes, and no others
totals      like `retries`, and its result has only each customer's last balance
waits       no write sets, but a write is answered only when every branch has it
sleeps      no write sets: the customer sleeps for up to 3 s after a write
stays       like `waits`, and every request goes to the first branch
keeps       like `waits`, and a write is passed on to nobody
lingers     like `waits`, and it prints its result but never ends
asks        like `waits`, and it prints its result only after a key is pressed

There is one method, its messages hold nothing but numbers, and the ports are drawn at random, or
follow on from the variable BASE_PORT.
"""

import json
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
from google.protobuf.json_format import MessageToDict, ParseDict
from google.protobuf.struct_pb2 import Struct

QUERY, WRITE, PASS_ON, FETCH = range(4)
DONE, REFUSED, BEHIND = range(3)

habit, path = sys.argv[1:]
entries = json.loads(Path(path).read_text())
opening = {entry["id"]: entry["balance"] for entry in entries if entry["type"] == "branch"}
# Each branch's writes, by id.
applied = {branch: {} for branch in opening}
changed = threading.Condition()
ports, servers = {}, []
has_write_sets = habit in ("retries", "blocks", "pulls", "remembers", "totals", "matches")


def encode(message):
    return ParseDict(message, Struct()).SerializeToString()


def decode(data):
    return MessageToDict(Struct.FromString(data))


def call(branch, **request):
    with grpc.insecure_channel(f"localhost:{ports[branch]}") as channel:
        return channel.unary_unary("/Bank/Tell", encode, decode)(request)


def learn(branch, writes):
    with changed:
        applied[branch] |= writes
        changed.notify_all()


def wait_until(condition, seconds=None):
    with changed:
        changed.wait_for(condition, seconds)


def pass_on(origin, write):
    for peer in opening.keys() - {origin}:
        call(peer, kind=PASS_ON, write=write)


def handle(branch, request):
    def has_caught_up():
        if habit == "matches":
            return len(applied[branch]) == len(request.get("needs", []))
        return all(str(int(write)) in applied[branch] for write in request.get("needs", []))

    if request["kind"] == FETCH:
        return {"writes": dict(applied[branch])}
    if request["kind"] == PASS_ON:
        return learn(branch, request["write"]) or {}
    if habit == "blocks":
        wait_until(has_caught_up)
    for peer in opening.keys() - {branch}:
        if habit == "pulls" and not has_caught_up():
            learn(branch, call(peer, kind=FETCH)["writes"])
    if not has_caught_up():
        return {"state": BEHIND}
    known, write = dict(applied[branch]), request.get("write", {})
    balance = opening[branch] + sum(known.values()) + sum(write.values())
    if balance < 0:
        return {"state": REFUSED}
    learn(branch, write)
    if write and (has_write_sets or habit == "sleeps"):
        threading.Timer(0.05, pass_on, (branch, write)).start()
    elif write and habit != "keeps":
        pass_on(branch, write)
    return {"state": DONE, "balance": balance, "seen": [int(write) for write in known]}


def serve(branch):
    handler = grpc.unary_unary_rpc_method_handler(lambda it, _: handle(branch, it), decode, encode)
    service = grpc.method_handlers_generic_handler("Bank", {"Tell": handler})
    server = grpc.server(ThreadPoolExecutor(8), [service])
    port = int(os.environ["BASE_PORT"]) + branch if "BASE_PORT" in os.environ else 0
    ports[branch] = server.add_insecure_port(f"localhost:{port}")
    server.start()
    servers.append(server)


def play(event, customer, needs):
    branch = min(opening) if habit == "stays" else event.get("branch", customer)
    request = {"kind": QUERY, "needs": needs if has_write_sets else []}
    if event["interface"] != "query":
        money = event["money"] if event["interface"] == "deposit" else -event["money"]
        request |= {"kind": WRITE, "write": {str(event["id"]): money}}
    while (reply := call(branch, **request))["state"] == BEHIND:
        time.sleep(0.02)
    if reply["state"] == REFUSED:
        return {"interface": event["interface"], "result": "declined"}
    if request["kind"] == QUERY:
        needs += reply["seen"] if habit == "remembers" else []
        return {"interface": "query", "balance": reply["balance"]}
    needs.append(event["id"])
    if habit == "sleeps":
        wait_until(lambda: all(str(event["id"]) in writes for writes in applied.values()), 3)
    return {"interface": event["interface"], "result": "success"}


for branch in opening:
    serve(branch)
result = []
for customer in (entry for entry in entries if entry["type"] == "customer"):
    needs = []
    replies = [play(event, customer["id"], needs) for event in customer["events"]]
    told = {"balance": replies[-1]["balance"]} if habit == "totals" else {"recv": replies}
    result.append({"id": customer["id"], **told})
    time.sleep(0.2)
if habit == "asks":
    input()
print(json.dumps(result))
if habit == "lingers":
    threading.Event().wait()
