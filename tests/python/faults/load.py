"""Customers who go on through every fault, and the books of what they were told.

A round fills a new account, with a deposit or out of `shared`, and then spends parts of it. So the
account's last balance shows how far the round got, even if a lost disk took an answer with it.
"""

import itertools
import json
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from faults.bank import OPENING
from programs import PATIENCE, run, wait_for

CUSTOMERS = 4
APPLIED, REFUSED, UNSENT, UNKNOWN = "applied", "refused", "cancelled", "unknown"


class Customer:
    """One session in a file, as a script would keep it."""

    def __init__(self, bank, number, seed):
        self.bank, self.number = bank, number
        self.chance = random.Random(f"{seed} {number}")
        self.session = bank.directory / f"customer-{number}.session"
        # For each account, the balances that it may have, each with what `shared` then got.
        self.books = {}
        self.outcomes = Counter()
        # The bank's lost disks when the session last had a write applied.
        self.losses = bank.losses

    def play_round(self, dests=("any",), may_use_shared=True):
        account = f"round-{self.number}-{len(self.books)}"
        money = self.chance.randint(8, OPENING // 2)
        steps = [
            (["deposit", money, "--account", account], money, 0),
            (["transfer", money // 2, "--account", account, "--to", "shared"], -(money // 2), 1),
            (["withdraw", money // 4, "--account", account], -(money // 4), 0),
        ]
        if may_use_shared and self.chance.random() < 0.7:
            steps[0] = (["transfer", money, "--to", account], money, 1)
        balance = shared = 0
        self.books[account] = {0: 0}
        for words, change, is_with_shared in steps:
            outcome = self.pay(words, dests)
            if outcome == REFUSED:
                assert "--account" not in words, f"customer {self.number} was refused {words}"
                return
            balance, shared = balance + change, shared - change * is_with_shared
            if outcome == UNKNOWN:
                self.books[account][balance] = shared
                return
            self.books[account] = {balance: shared}

    def pay(self, words, dests):
        """Sends a write until it is decided, or can never be known."""

        def send():
            ended = self.call(*words, "--dest", self.chance.choice(list(dests)))
            if ended.returncode == 0:
                (answer,) = json.loads(ended.stdout)[0]["recv"]
                outcome = APPLIED if answer["result"] == "success" else REFUSED
            elif "changed nothing" in ended.stderr or "has no branch" in ended.stderr:
                outcome = UNSENT
            else:
                outcome = wait_for("the outcome of a write", self.resolve)
            if "start a new session" in ended.stderr:
                assert self.bank.losses > self.losses, f"no disk was lost: {ended.stderr}"
                self.session.unlink()
            self.outcomes[outcome] += 1
            return outcome != UNSENT and outcome

        losses = self.bank.losses
        outcome = wait_for(f"customer {self.number} to get through with {words}", send)
        if outcome == APPLIED:
            self.losses = losses
        return outcome

    def resolve(self):
        if not self.has_pending_write():
            return UNKNOWN
        ended = self.call("resolve")
        self.outcomes["resolved"] += ended.returncode == 0
        return ended.returncode == 0 and json.loads(ended.stdout)[0]["outcome"]

    def has_pending_write(self):
        return json.loads(self.session.read_text())["state"]["pending"] is not None

    def call(self, *words):
        words += ("--session", self.session, "--timeout", "2s", "--retry", "50ms", "--quiet")
        ended = run(self.bank.command("customer", self.bank.file, *words), expect=None)
        if ended.returncode:
            with self.session.with_suffix(".log").open("a") as log:
                log.write(ended.stderr)
        assert ended.returncode in (0, 3) or "has no branch" in ended.stderr, ended.stderr
        return ended


class Load(ExitStack):
    """Half of the customers name a branch for each write. Closing it lets each end its round."""

    def __init__(self, bank, seed):
        super().__init__()
        self.bank, self.seed = bank, seed
        self.customers = []
        self._numbers = itertools.count(1)
        self._finishing = threading.Event()
        self._running = {}
        self._turns = threading.Semaphore(CUSTOMERS)
        self._gate = threading.Lock()

    def new_customer(self):
        self.customers.append(Customer(self.bank, next(self._numbers), self.seed))
        return self.customers[-1]

    def start(self):
        threads = self.enter_context(ThreadPoolExecutor(CUSTOMERS))
        self.callback(self._finishing.set)
        for customer in (self.new_customer() for _ in range(CUSTOMERS)):
            self._running[customer] = threads.submit(self._keep_busy, customer)

    def wait_for_rounds(self):
        """Waits until each lasting session has ended the round that it is in."""
        goals = {customer: len(customer.books) + 1 for customer in self._running}

        def reached():
            self.bank.check_alive()
            for running in self._running.values():
                if running.done():
                    running.result()  # Raises what ended it.
            return all(len(customer.books) >= goal for customer, goal in goals.items())

        wait_for("a round of each customer", reached)

    @contextmanager
    def resting(self):
        """For a while, no round is under way."""
        with self._gate:
            assert all(self._turns.acquire(timeout=PATIENCE) for _ in range(CUSTOMERS))
            self._turns.release(CUSTOMERS)
            yield

    def finish(self):
        self._finishing.set()
        for running in self._running.values():
            running.result(PATIENCE)

    def check(self, balances):
        """Fails unless these are the balances of the books."""
        shared, rest = OPENING, dict(balances)
        for customer in self.customers:
            for account, possible in customer.books.items():
                balance = rest.pop(account, 0)
                assert balance in possible, f"{account} has {balance}, not one of {[*possible]}"
                shared += possible[balance]
        assert shared >= 0
        assert rest == {"shared": shared}, f"the books leave {shared} in shared, the bank {rest}"

    def _keep_busy(self, customer):
        while not self._finishing.is_set():
            with self._gate:
                self._turns.acquire()
            try:
                # The bank's own dictionary, so that a round follows its changes.
                customer.play_round(self.bank.hosts if customer.number % 2 else ["any"])
            finally:
                self._turns.release()
