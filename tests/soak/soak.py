#!/usr/bin/env python3
"""Runs five hosts, their agents and a peer under faults and mixed load, and checks the history.

It needs Linux with unshare and iproute2, and root or user namespaces.
"""

import argparse
import itertools
import math
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from agents import Registrations
from application import Values, start_instances
from faults import Fault, Faults
from history import History
from hosts import API, PATIENCE, Client, Host, background, until
from load import Load
from network import Network, isolate
from sabotage import sabotage
from services import Addresses, Documents, Service, Tuples
from world import LEAVES, PEER_NUMBER, remove, start_agent, start_all

# What "flat" allows between the second and the last quarter of a run. Leaves change hosts, and the
# allocator holds on to what was freed.
MORE_MIB, MORE_DESCRIPTORS = 32, 24
# In a shorter run the second quarter is still filling caches, so only descriptors are judged.
SECONDS_TO_JUDGE_MEMORY = 600
SERVICES: list[type[Service]] = [Addresses, Tuples, Documents, Registrations, Values]
VIOLATIONS = {"write lost", "deleted returns", "wrong content"}


class Soak:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder
        self.network, program = Network(PEER_NUMBER), options.program.resolve()
        self.hosts, self.peer = start_all(program, folder)
        self.agents = [start_agent(program, host) for host in self.hosts]
        self.programs = [*self.hosts, self.peer, *self.agents]
        self.history, self.load = History(), Load(options.rate)
        self.dice = random.Random(options.seed)
        self.services: list[Service] = []
        self.injected: Counter[str] = Counter()
        self.usage: dict[str, list[tuple[float, int]]] = defaultdict(list)
        self.found: Counter[str] = Counter()
        self.failures: list[str] = []
        self.began = time.monotonic()

    def say(self, text: str) -> None:
        print(f"{time.monotonic() - self.began:7.1f} s  {text}", flush=True)

    def new_dice(self) -> random.Random:
        return random.Random(self.dice.random())

    def service(self, kind: type[Service], host: Host) -> Service:
        self.services.append(kind(host, self.history, self.new_dice()))
        return self.services[-1]

    def settle(self) -> None:
        """Waits until every host is ready, and takes a write of each service."""
        for host in self.hosts:
            until(f"{host.name} is ready", host.is_ready)
        for host in self.hosts:
            for kind in SERVICES:
                service = self.service(kind, host)
                group = service.new_group(-len(self.services))
                key = service.new_key(group, 1)
                until(
                    f"{host.name} writes {key}", partial(service.write, group, key, 1)
                )
                self.load.groups.setdefault(service.name, []).append(group)

    def demand_service(self, fault: Fault) -> None:
        """While the fault lasts, every host must take writes, and one for each leaf."""

        def inserts(host: Host, leaf: str) -> bool:
            path, body = (
                "/api/v1/objects/demand/addresses",
                {"domain": leaf, "address": host.name},
            )
            return Client(host.ip, API).ask("PUT", path, body).status == 200

        with fault() as story:
            self.say(f"{fault.__name__}: {story}")
            for host, leaf in itertools.product(self.hosts, LEAVES):
                until(f"{host.name} writes to {leaf}", partial(inserts, host, leaf))
            self.settle()
            self.say("every host takes writes beside that")

    def torment(self, deck: list[Fault], dice: random.Random) -> None:
        """Deals the faults in shuffled rounds. Even the shortest run has one whole round."""
        end = time.monotonic() + self.options.seconds
        longest = min(15, 4 + self.options.seconds / 60)
        rounds = (dice.sample(deck, len(deck)) for _ in itertools.count())
        for dealt, fault in enumerate(itertools.chain.from_iterable(rounds)):
            if dealt >= len(deck) and time.monotonic() > end:
                return
            with fault() as story:
                self.say(f"{fault.__name__}: {story}")
                time.sleep(dice.uniform(3, longest))
            self.injected[fault.__name__] += 1
            self.say(f"{fault.__name__} ends")
            time.sleep(dice.uniform(0.3, 1.3) * longest)

    def watch_usage(self) -> None:
        while not self.load.stopping.wait(0.5):
            for program in self.programs:
                if usage := program.usage():
                    self.usage[program.name].append(usage)

    def run(self) -> None:
        start_instances(self.hosts[0])
        self.settle()
        self.say(f"the load begins; seed {self.options.seed}")
        clients = [background(self.watch_usage)] + [
            background(partial(work, self.service(kind, host)))
            for host in self.hosts
            for kind in SERVICES
            for work in (self.load.write, self.load.read)
        ]
        at_peer = self.service(Documents, self.peer)
        clients.append(background(partial(self.load.read, at_peer)))
        if self.options.sabotage:
            service = self.service(Addresses, self.hosts[0])
            groups = self.load.groups[service.name]
            sabotage(self.hosts, service, groups, self.options.seconds)
        else:
            links, hosts = (
                Faults(self.hosts, self.agents, self.network, self.new_dice())
                for _ in range(2)
            )
            self.demand_service(links.bridge)
            beside = background(partial(self.torment, links.of_links, links.dice))
            self.torment(hosts.of_hosts, hosts.dice)
            beside.join()
        self.load.stopping.set()
        self.say("the faults are over")
        self.settle()
        self.say("every host takes writes")
        for client in clients:
            client.join()
        with ThreadPoolExecutor(len(self.hosts)) as pool:
            list(pool.map(self.read_everything, self.hosts))
        for group in self.load.groups[at_peer.name]:
            until(f"the peer answers for {group}", partial(at_peer.read, group))
        self.say("every host has answered for every key")

    def read_everything(self, host: Host) -> None:
        for kind in SERVICES:
            service = self.service(kind, host)
            for group in self.load.groups[service.name]:
                until(f"{host.name} answers for {group}", partial(service.read, group))

    def check_history(self) -> None:
        for name, groups in self.load.groups.items():
            writes = [
                w
                for g in groups
                for key in self.history.writes[g].values()
                for w in key
            ]
            done, own = sum(write.end < math.inf for write in writes), set(groups)
            reads = sum(read.group in own for read in self.history.reads)
            statuses = sum(
                (s.statuses for s in self.services if s.name == name), Counter[int]()
            )
            print(
                f"{name}: {done} writes acknowledged, {len(writes) - done} unknown, "
                f"{reads} reads checked; statuses {dict(sorted(statuses.items()))}"
            )
            [kind] = {type(s) for s in self.services if s.name == name}
            if odd := statuses.keys() - kind.STATUSES:
                self.failures.append(f"{name} answered with {odd}")
        found = self.found
        for violation in self.history.violations():
            found[violation.kind] += 1
            if found[violation.kind] <= 5:
                self.failures.append(
                    f"at {violation.read.start - self.began:.1f} s: {violation}"
                )
        print(f"faults: {dict(self.injected)}\nviolations: {dict(found) or 'none'}")

    def check_hosts(self) -> None:
        is_long = self.options.seconds >= SECONDS_TO_JUDGE_MEMORY
        allowed = {
            "MiB": MORE_MIB if is_long else math.inf,
            "descriptors": MORE_DESCRIPTORS,
        }
        for name, samples in self.usage.items():
            size = len(samples) // 4
            quarters = [samples[n * size : (n + 1) * size] for n in range(4)]
            for column, (unit, more) in enumerate(allowed.items()):
                medians = [
                    round(statistics.median(s[column] for s in q)) for q in quarters
                ]
                print(f"{name}: {medians} {unit}, as the median of each quarter")
                if medians[3] > medians[1] + more:
                    self.failures.append(f"{name} grew: {medians} {unit}")
        for host in self.programs:
            if "panicked" in host.log.read_text(errors="replace"):
                self.failures.append(f"{host.name} panicked")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="the worldtree binary")
    parser.add_argument("seconds", type=float, help="for how long new faults begin")
    parser.add_argument(
        "--rate", type=float, default=10, help="of each of the 26 readers"
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=random.randrange(10_000),
        help="picks faults and load",
    )
    parser.add_argument(
        "--sabotage",
        action="store_true",
        help="damage the disks instead, and fail unless the check finds each kind of violation",
    )
    options = parser.parse_args()
    isolate(2 * options.seconds + 5 * PATIENCE)
    soak = Soak(options, Path(tempfile.mkdtemp(prefix="worldtree-soak-")))
    try:
        soak.run()
        soak.check_hosts()
    except (TimeoutError, RuntimeError) as error:
        soak.failures.append(str(error))
    soak.check_history()
    if options.sabotage:
        missed = VIOLATIONS - soak.found.keys()
        soak.failures = [f"the check has missed: {kind}" for kind in missed]
    if soak.failures:
        print(*soak.failures, f"FAILED; the hosts' logs are in {soak.folder}", sep="\n")
        return 1
    for program in [soak.peer, *soak.agents]:
        program.kill()
    for host in soak.hosts:
        remove(host)
    shutil.rmtree(soak.folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
