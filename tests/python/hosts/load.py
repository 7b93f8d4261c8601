"""Customers who keep a bank busy, and the record of what they were told.

The load has lanes, and a lane is one `customer --concurrent` after another. Each branch has a lane
that stays with it and spends from an account of its own, so it needs no peer. One more lane roams:
its sessions change branch at every step and compete for the same money.
"""

import itertools
import json
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from hosts.deployment import BRANCHES, OPENING
from hosts.histories import read_tries
from hosts.network import CUSTOMERS
from programs import PATIENCE, kill, start, wait_for

ROAMING = "roaming"
CUSTOMERS_IN_ROUND = 4
INTERFACES = ["deposit", "deposit", "withdraw", "transfer", "query"]


def draw_events(lane, customer):
    chance = random.Random(customer)
    for _ in range(20 if lane == ROAMING else 80):
        event = {"interface": chance.choice(INTERFACES)}
        if lane == ROAMING:
            account, other = chance.sample(["shared", "savings"], 2)
            event["dest"], most = chance.choice([*BRANCHES, "any"]), OPENING
        else:
            account, other = f"till-{lane}", "shared"
            event["dest"], most = lane, 20
        event["account"] = account
        if event["interface"] != "query":
            event["money"] = chance.randint(1, most)
        if event["interface"] == "transfer":
            event["to"] = other
        yield event


class Load(ExitStack):
    """Closing it kills the customers that still run."""

    def __init__(self, bank):
        super().__init__()
        self.bank = bank
        # Seconds between a lane's rounds, which keep the histories of a fast machine small.
        self.pause = 0.3
        self.balances = Counter(shared=OPENING)
        self.outcomes = Counter()
        self.tries = []
        self.rounds = dict.fromkeys([*BRANCHES, ROAMING], 0)
        self._ids = itertools.count(1)
        self._lock = threading.Lock()
        self._finishing = threading.Event()
        self._processes = {}
        self._lanes = []

    def start(self):
        threads = self.enter_context(ThreadPoolExecutor(len(self.rounds)))
        self.callback(self._abort)
        self._lanes = [threads.submit(self._run_lane, lane) for lane in self.rounds]

    def new_customer(self):
        with self._lock:
            return next(self._ids)

    def count(self, event, result):
        """Enters the answer to an event in the books."""
        with self._lock:
            self.outcomes[event["interface"], result] += 1
            if result == "success":
                sign = 1 if event["interface"] == "deposit" else -1
                self.balances[event["account"]] += sign * event["money"]
                if "to" in event:
                    self.balances[event["to"]] += event["money"]

    def wait_for_rounds(self, lanes):
        """Waits until each lane has run a whole round that began after this call."""
        goals = {lane: self.rounds[lane] + 2 for lane in lanes}

        def reached():
            for lane in self._lanes:
                if lane.done():
                    lane.result()  # Raises what ended it.
            return all(self.rounds[lane] >= goal for lane, goal in goals.items())

        wait_for(f"a round in each of the lanes {list(goals)}", reached)

    def finish(self):
        self._finishing.set()
        for lane in self._lanes:
            lane.result(PATIENCE)

    def _abort(self):
        with self._lock:
            self._finishing.set()
            for process in self._processes.values():
                kill(process)

    def _run_lane(self, lane):
        while not self._finishing.wait(self.pause):
            self._run_round(lane, f"lane-{lane}-{self.rounds[lane]}")

    def _run_round(self, lane, name):
        ids = [self.new_customer() for _ in range(CUSTOMERS_IN_ROUND)]
        scripts = {customer: list(draw_events(lane, customer)) for customer in ids}
        entries = json.loads(self.bank.file.read_text())
        entries += [{"id": who, "type": "customer", "events": scripts[who]} for who in ids]
        home = self.bank.home(CUSTOMERS)
        file, result, log = (home / f"{name}.{end}" for end in ("json", "result", "log"))
        file.write_text(json.dumps(entries))
        words = ["customer", file, "--concurrent", "--quiet", "--format", "recv", "-o", result]
        words += ["--retry", "20ms", "--timeout", f"{5 * PATIENCE}s"]
        with self._lock:
            if self._finishing.is_set():
                return
            history = self.bank.new_history(name)
            words = self.bank.command(CUSTOMERS, *words, "--history", history)
            process = self._processes[lane] = start(words, log)
        assert process.wait() == 0, f"{name} exited with {process.returncode}:\n{log.read_text()}"

        answers = {entry["id"]: entry["recv"] for entry in json.loads(result.read_text())}
        for customer, events in scripts.items():
            for event, answer in zip(events, answers[customer], strict=True):
                self.count(event, answer.get("result"))
        self.tries.extend(read_tries(history))
        self.rounds[lane] += 1
