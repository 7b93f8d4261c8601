"""Customers of both versions who keep the bank busy, and the books of what they were told.

Each has one session for the whole run, changes branch all the time, and alone spends from its
account. So it knows every balance that it must be shown, and the bank has no cause to refuse it.
"""

import json
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from programs import PATIENCE, run, wait_for
from upgrade.mixed import FOUNDERS, NEW, OLD, OPENING


class Customer:
    def __init__(self, bank, number, version, batch=1):
        self.bank, self.number, self.version, self.batch = bank, number, version, batch
        self.account = f"customer-{number}"
        self.chance = random.Random(number)
        # What it has added to each account.
        self.books = Counter()
        self.rounds = self.answers = 0

    def draw_round(self, branches):
        """Most of each deposit is spent at other branches, which must get the rights to it."""

        def event(interface, dest, **more):
            return {"interface": interface, "account": self.account, "dest": dest, **more}

        for _ in range(4):
            here, there = self.chance.sample(branches, 2)
            money = self.chance.randint(100, 1_000)
            yield event("deposit", here, money=money)
            # A read in a batch that is sent again may show the batch's later writes.
            if self.batch == 1:
                yield event("query", there)
            yield event("withdraw", there, money=money // 2)
            yield event("transfer", there, money=money // 3, to="shared")
        yield event("query", self.chance.choice(branches))

    def play(self, events):
        """Sends the events, checks each answer, and enters it in the books."""
        file = self.bank.directory / f"{self.account}.json"
        entry = {"id": self.number, "type": "customer", "events": events}
        file.write_text(json.dumps([*json.loads(self.bank.file.read_text()), entry]))
        words = [file, "--session", file.with_suffix(".session"), "--batch", self.batch, "--quiet"]
        words += ["--format", "recv", "--retry", "20ms", "--timeout", f"{PATIENCE // 2}s"]
        (result,) = json.loads(run(self.bank.command(self.version, "customer", *words)).stdout)
        for event, answer in zip(events, result["recv"], strict=True):
            told = f"{self.version} {self.account} sent {event} and was told {answer}"
            if event["interface"] == "query":
                due = self.books[event["account"]]
                assert answer["balance"] == due, f"{told}, but its books say {due}"
                continue
            assert answer["result"] == "success", told
            sign = 1 if event["interface"] == "deposit" else -1
            self.books[event["account"]] += sign * event["money"]
            if "to" in event:
                self.books[event["to"]] += event["money"]
        self.answers += len(events)


class Load(ExitStack):
    """Closing it lets each customer end its round."""

    def __init__(self, bank):
        super().__init__()
        self.bank = bank
        kinds = [(OLD, 1), (OLD, 8), (NEW, 1), (NEW, 8)]
        self.customers = [Customer(bank, number, *kind) for number, kind in enumerate(kinds, 1)]
        # Where the rounds that begin from now on go.
        self.branches = FOUNDERS
        self._finishing = threading.Event()
        self._running = []

    def start(self):
        threads = self.enter_context(ThreadPoolExecutor(len(self.customers)))
        self.callback(self._finishing.set)
        self._running = [threads.submit(self._keep_busy, it) for it in self.customers]

    def wait_for_rounds(self):
        """Waits until each customer has played a whole round that began after this call."""
        goals = [(customer, customer.rounds + 2) for customer in self.customers]

        def reached():
            self.bank.check_alive()
            for running in self._running:
                if running.done():
                    running.result()  # Raises what ended it.
            return all(customer.rounds >= goal for customer, goal in goals)

        wait_for("a round of each customer", reached)

    def finish(self):
        self._finishing.set()
        for running in self._running:
            running.result(PATIENCE)

    def books(self):
        """The balance that each account must have."""
        books = Counter(shared=OPENING)
        for customer in self.customers:
            books.update(customer.books)
        return dict(books)

    def _keep_busy(self, customer):
        while not self._finishing.is_set():
            customer.play(list(customer.draw_round(self.branches)))
            customer.rounds += 1
