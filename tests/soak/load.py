"""Keeps a writer and a reader of each service busy on each host."""

import itertools
import random
import threading
from collections.abc import Iterator

from history import ABSENT
from services import Service

# Groups that one writer works on at a time.
OPEN_GROUPS = 4
# The share of keys that are never deleted, so that old writes too can be missed.
KEPT = 0.05
# Most reads go to this many of the newest groups, where they race with writes.
RECENT = 30


def life(service: Service, group: str) -> Iterator[tuple[str, int]]:
    """The writes of one group. Each key comes before the last one goes, as with a moving object."""
    previous = None
    for number in range(1, service.KEYS + 1):
        key = service.new_key(group, number)
        for version in range(1, service.dice.randint(1, service.VERSIONS) + 1):
            yield key, version
        if previous:
            yield previous, ABSENT
        previous = key if service.dice.random() > KEPT else None
    if previous:
        yield previous, ABSENT


class Load:
    def __init__(self, rate: float) -> None:
        """`rate` is each reader's requests a second, and twice each writer's."""
        self.rate = rate
        self.stopping = threading.Event()
        self.groups: dict[str, list[str]] = {}

    def pause(self, dice: random.Random, mean: float) -> bool:
        """False once it is time to stop."""
        return not self.stopping.wait(dice.uniform(0, 2 * mean))

    def writes(self, service: Service, numbers: Iterator[int]) -> Iterator[None]:
        """Makes one attempt at each step, and repeats a write until it is acknowledged."""
        for group in map(service.new_group, numbers):
            self.groups.setdefault(service.name, []).append(group)
            for key, version in life(service, group):
                while not service.write(group, key, version):
                    yield
                yield

    def write(self, service: Service) -> None:
        numbers = itertools.count()
        strands = [self.writes(service, numbers) for _ in range(OPEN_GROUPS)]
        while self.pause(service.dice, 2 / self.rate):
            next(service.dice.choice(strands))

    def read(self, service: Service) -> None:
        dice = service.dice
        while self.pause(dice, 1 / self.rate):
            if groups := self.groups.get(service.name):
                service.read_in_passing(
                    dice.choice(groups[-RECENT:] if dice.random() < 0.8 else groups)
                )
