"""What befalls the bank. Each trouble begins and ends with every branch up."""

import shutil
import signal
import time

from programs import PATIENCE, command, run

FEWEST, MOST = 3, 5


class Troubles:
    def __init__(self, bank, load, chance):
        self.bank, self.load, self.chance = bank, load, chance

    def possible(self):
        size = len(self.bank.hosts)
        found = [self.crash, self.wipe, self.pause, self.partition, self.move, self.back_up]
        found += [self.join] * (size < MOST) + [self.join_two_at_once] * (size + 1 < MOST)
        found += [self.leave, self.die] * (size > FEWEST)
        return found + [self.leave_two_at_once, self.die_two] * (size - 1 > FEWEST)

    def crash(self):
        (victim,) = self._pick(1)
        self.bank.kill(victim)
        self._go_on_without(victim)
        self.bank.start(victim)

    def wipe(self):
        (victim,) = self._pick(1)
        self.bank.wipe(victim)
        self._go_on_without(victim)
        self.bank.start(victim)

    def pause(self):
        (victim,) = self._pick(1)
        self.bank.processes[victim].send_signal(signal.SIGSTOP)
        self._go_on_without(victim)
        self.bank.processes[victim].send_signal(signal.SIGCONT)

    def partition(self):
        """Customers still reach the branch that its peers do not."""
        (victim,) = self._pick(1)
        host = self.bank.hosts[victim]
        self.bank.network.cut(host, set(self.bank.hosts.values()) - {host})
        self._go_on_without(victim)
        assert self.bank.network.heal(host), "the partition dropped no packet"

    def move(self):
        (victim,) = self._pick(1)
        self.bank.kill(victim)
        self.bank.move(victim, self.chance.choice(self.bank.free_hosts()))
        self.bank.start(victim)

    def back_up(self):
        backup = self.bank.directory / "backup"
        backup.unlink(missing_ok=True)
        run(self.bank.command("launcher", "backup", self.bank.file, "--output", backup))
        run(command("launcher", "restore", backup, "--check"))

    def join(self):
        host = self.chance.choice(self.bank.free_hosts())
        self.bank.change("add", "--address", self.bank.address(host), killed_after=self._times(0.2))
        self._start_at([host])

    def join_two_at_once(self):
        hosts = self.chance.sample(self.bank.free_hosts(), 2)
        self._at_once([("add", "--address", self.bank.address(host)) for host in hosts])
        self._start_at(hosts)

    def leave(self):
        (victim,) = self._pick(1)
        process = self.bank.dismiss(victim)
        self.bank.change("retire", victim, killed_after=self._times(4))
        assert process.wait(PATIENCE) == 0
        del self.bank.hosts[victim]

    def leave_two_at_once(self):
        victims = self._pick(2)
        processes = [self.bank.dismiss(victim) for victim in victims]
        self._at_once([("retire", victim) for victim in victims])
        for victim, process in zip(victims, processes, strict=True):
            assert process.wait(PATIENCE) == 0
            del self.bank.hosts[victim]

    def die(self):
        (victim,) = self._pick(1)
        self.bank.wipe(victim)
        self._go_on_without(victim)
        self.bank.change("retire", victim, killed_after=self._times(3))
        del self.bank.hosts[victim]

    def die_two(self):
        """Two copies outlast only one disk, so every branch first gets every write."""
        victims = self._pick(2)
        with self.load.resting():
            self.bank.wait_until_all("behind", "0")
            for victim in victims:
                self.bank.wipe(victim)
        self._go_on_without(*victims)
        self.bank.change("retire", *victims, killed_after=self._times(3))
        for victim in victims:
            del self.bank.hosts[victim]

    def _pick(self, count):
        return self.chance.sample(sorted(self.bank.hosts), count)

    def _times(self, longest):
        return [longest * self.chance.random() ** 2 for _ in range(2)]

    def _go_on_without(self, *victims):
        """The trouble lasts until the other branches have served a new customer."""
        time.sleep(2 * self.chance.random())
        others = [branch for branch in self.bank.hosts if branch not in victims]
        self.load.new_customer().play_round([self.chance.choice(others)], may_use_shared=False)

    def _at_once(self, changes):
        """Each operator has a copy of the file. The same commands then mend the bank's own."""
        copies = [self.bank.directory / f"copy-{at}.json" for at in range(len(changes))]
        running = [
            self.bank.begin(*change, file=shutil.copy(self.bank.file, copy))
            for change, copy in zip(changes, copies, strict=True)
        ]
        codes = [process.wait(PATIENCE) for process in running]
        assert set(codes) <= {0, 3}, f"{changes} exited with {codes}"
        for change in changes:
            self.bank.change(*change)

    def _start_at(self, hosts):
        ids = {address: branch for branch, address in self.bank.listed().items()}
        for host in hosts:
            branch = ids[self.bank.address(host)]
            self.bank.hosts[branch] = host
            self.bank.start(branch)
