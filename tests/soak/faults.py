"""The faults. Each is a context manager, which names its victims and heals when it is left."""

import contextlib
import itertools
import random
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from hosts import API, PATIENCE, Client, Host, Program
from network import Link, Links, Network
from world import LEAVES

# Never restarted, so that a leak has the whole run to show. The first is a primary.
SPARED = ("alpha", "beta")
# Holds no sole copy. Only its disk is damaged, so a majority of copies stays good.
EXPENDABLE = "epsilon"
PAGE_BYTES = 4096
CUT = Link(loss=1)

Fault = Callable[[], AbstractContextManager[str]]


def names(hosts: Sequence[Program]) -> str:
    return " and ".join(host.name for host in hosts)


class Faults:
    def __init__(
        self,
        hosts: list[Host],
        agents: list[Program],
        network: Network,
        dice: random.Random,
    ) -> None:
        self.hosts, self.agents, self.network, self.dice = hosts, agents, network, dice
        self.mortal = [host for host in hosts if host.name not in SPARED]
        self.of_links: list[Fault] = [self.split, self.one_way, self.bridge, self.delay]
        self.of_hosts: list[Fault] = [
            self.kill,
            self.freeze,
            self.full_disk,
            self.damaged_disk,
        ]

    def some(self, hosts: list[Host]) -> list[Host]:
        return self.dice.sample(hosts, self.dice.randint(1, 2))

    @contextmanager
    def links(self, links: Links, story: str) -> Iterator[str]:
        self.network.set(links)
        yield story
        self.network.set({})

    def split(self) -> AbstractContextManager[str]:
        side = self.some(self.hosts)
        pairs = itertools.permutations(self.hosts, 2)
        cuts = {
            (a.number, b.number): CUT for a, b in pairs if (a in side) != (b in side)
        }
        return self.links(cuts, f"{names(side)} from the rest")

    def one_way(self) -> AbstractContextManager[str]:
        deaf = self.dice.choice(self.hosts)
        return self.links(
            {(h.number, deaf.number): CUT for h in self.hosts}, f"to {deaf.name}"
        )

    def bridge(self) -> AbstractContextManager[str]:
        a, b = self.dice.sample(self.hosts, 2)
        ways = [(a.number, b.number), (b.number, a.number)][: self.dice.randint(1, 2)]
        story = f"{a.name} and {b.name} lose only each other, in {len(ways)} directions"
        return self.links(dict.fromkeys(ways, CUT), story)

    def delay(self) -> AbstractContextManager[str]:
        worst, loss = self.dice.choice([0.05, 0.2, 0.6]), self.dice.choice([0, 0.03])
        links = {
            (a.number, b.number): Link(self.dice.uniform(0, worst), loss)
            for a, b in itertools.permutations(self.hosts, 2)
        }
        return self.links(links, f"up to {worst} s each way, with {loss:.0%} loss")

    @contextmanager
    def kill(self) -> Iterator[str]:
        hosts = self.dice.sample(self.mortal, self.dice.randint(1, len(self.mortal)))
        victims = [*hosts, self.agents[hosts[0].number - 1]]
        for host in victims:
            host.kill()
        yield names(victims)
        for host in victims:
            host.start()

    @contextmanager
    def freeze(self) -> Iterator[str]:
        victims = self.some(self.hosts)
        for host in victims:
            host.process.send_signal(signal.SIGSTOP)
        yield names(victims)
        for host in victims:
            host.process.send_signal(signal.SIGCONT)

    @contextmanager
    def full_disk(self) -> Iterator[str]:
        host = self.dice.choice(self.mortal)
        with filled(host):
            yield host.name

    @contextmanager
    def damaged_disk(self) -> Iterator[str]:
        host = next(host for host in self.hosts if host.name == EXPENDABLE)
        host.kill()
        store = host.disk / "data/store.redb"
        data = bytearray(store.read_bytes())
        if is_emptied := self.dice.random() < 0.3:
            data.clear()
        for place in range(0, len(data), PAGE_BYTES):
            data[place + self.dice.randrange(64)] ^= 1 << self.dice.randrange(8)
        store.write_bytes(data)
        host.start()
        yield f"{host.name}, {'emptied' if is_emptied else 'a bit of each page flipped'}"


@contextmanager
def filled(host: Host) -> Iterator[None]:
    """Takes the disk's room, and uses up the free pages in the store's file until a write fails."""
    ballast = host.disk / "ballast"
    api, deadline = Client(host.ip, API, timeout=2), time.monotonic() + PATIENCE
    leaf = next(name for name, leaf in LEAVES.items() if leaf["hosts"][0] == host.name)
    for number in itertools.count():
        with ballast.open("ab", buffering=0) as file, contextlib.suppress(OSError):
            while file.write(bytes(1 << 20)):
                pass
        problems = host.status().get("problems", [])
        if any(f"on {host.name}: data: " in p for p in problems):
            break
        if time.monotonic() > deadline:
            raise RuntimeError(f"{host.name} has not reported its full disk")
        filler = {"link": f"filler:{number}", "TS3": "+10s", "content": "x" * 100_000}
        api.ask("POST", f"/api/v1/registry/publish?domain={leaf}", [filler])
        time.sleep(0.1)
    yield
    ballast.unlink()
