#!/usr/bin/env python3
"""Floods one of three hosts, and crowds it with slow clients, while a bystander goes about its work.

It needs Linux with unshare, iproute2, wrk and dnsperf, and root or user namespaces.
"""

import argparse
import json
import resource
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from crowds import Crowd, all_open, expect, head
from floods import FLOODS, OBJECTS
from hosts import (
    API,
    NAMES,
    PATIENCE,
    WEB,
    Client,
    Host,
    background,
    until,
    write_topology,
)
from network import address, isolate, run

HOSTS = list(NAMES[:3])
TOPOLOGY = {
    "tree": {
        "world": {
            "hosts": HOSTS,
            "children": {
                "london": {"copies": 3},
                "paris": {"copies": 3, "hosts": HOSTS[1:] + HOSTS[:1]},
            },
        }
    },
    "sites": {
        "site.test": {
            "primary": "paris",
            "root": "beta/root",
            "policy": "invalidate",
            "rules": [{"path": "/proxy/*", "policy": "proxy"}],
            "secondaries": {"london": {"disk": "1GiB"}},
        }
    },
}
PAGE = b"page" * 1024
# More than the buffers of a connection hold.
LARGE = 16 << 20
FEW_DESCRIPTORS = 2048
TTL = 5
SERVED = {"200", "NXDOMAIN"}
# 408 is for a connection that wrk, busy with the others, left silent.
SHED = {"408", "429", "503", "SERVFAIL"}


class Bystander:
    """Renews a lease in each leaf every second, through a host that is left in peace."""

    def __init__(self, host: Host) -> None:
        self.host, self.stopping = host, threading.Event()
        self.statuses: Counter[int] = Counter()
        self.slowest = 0.0

    def renew(self, leaf: str) -> None:
        api = Client(self.host.ip, API)
        while not self.stopping.is_set():
            start, body = (
                time.monotonic(),
                {"domain": leaf, "address": "here", "ttl": TTL},
            )
            self.statuses[
                api.ask("PUT", "/api/v1/objects/lease/addresses", body).status
            ] += 1
            self.slowest = max(self.slowest, time.monotonic() - start)
            self.stopping.wait(1)


class Trial:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, program = options, options.program.resolve()
        run(*(f"ip address add {address(number)} dev lo" for number in (1, 2, 3)))
        # In this namespace only. With the usual range, connecting slows to a crawl after 14,000.
        Path("/proc/sys/net/ipv4/ip_local_port_range").write_text("10000 65535")
        write_topology(program, folder, len(HOSTS), TOPOLOGY)
        self.hosts = [Host([str(program)], folder, number) for number in (1, 2, 3)]
        self.target = self.hosts[0]
        self.failures: list[str] = []

    def fill(self) -> None:
        api = Client(self.target.ip, API)
        insert = {"op": "insert", "domain": "paris", "address": "here"}
        lines = "\n".join(
            json.dumps(insert | {"handle": f"object-{n}"}) for n in range(OBJECTS)
        )

        for host in self.hosts:
            until(f"{host.name} is ready", host.is_ready)
        batch = partial(api.ask, "POST", "/api/v1/batch", lines.encode())
        until(
            "the objects are in", lambda: batch().body.count(b'"status":200') == OBJECTS
        )
        root = self.hosts[1].disk / "root"
        for folder in (root, root / "proxy"):
            folder.mkdir(exist_ok=True)
            (folder / "page").write_bytes(PAGE)
            (folder / "large").write_bytes(bytes(LARGE))

    def serves(self) -> bool:
        """Whether a new client gets every service from the target."""
        api, web = Client(self.target.ip, API), Client(self.target.ip, WEB)
        place = {"domain": "paris", "address": "here"}
        answers = [
            api.ask("PUT", "/api/v1/objects/probe/addresses", place),
            api.ask("GET", "/api/v1/objects/object-1?from=london"),
            api.ask(
                "POST", "/api/v1/registry/publish?domain=london", [{"link": "probe:"}]
            ),
            api.ask("POST", "/api/v1/registry/query", b"exists(/tupleset/tuple)"),
            web.ask("GET", "/page"),
            web.ask("GET", "/proxy/page"),
        ]
        return (
            all(answer.status == 200 for answer in answers) and answers[-1].body == PAGE
        )

    def upsets(self) -> Counter[str]:
        """What has gone wrong so far with leases, gossip and Raft."""
        logs = "".join(host.log.read_text() for host in self.hosts)
        counts = {"hosts taken for down": logs.count("host is down")}
        counts["primaries lost"] = logs.count("lost its primary")
        counts["leases expired"] = sum(
            h.status()["counts"]["expired"] for h in self.hosts
        )
        return Counter(counts)

    def leaders(self) -> set[tuple[str, str, str]]:
        return {
            (host.name, shard["domain"], shard["role"])
            for host in self.hosts
            for shard in host.status()["shards"]
            if shard["state"] == "serving"
        }

    @contextmanager
    def watched(self, name: str) -> Iterator[None]:
        until("the target serves", self.serves)
        bystander = Bystander(self.hosts[2])
        renewers = [
            background(partial(bystander.renew, leaf)) for leaf in ("london", "paris")
        ]
        upsets, leaders = self.upsets(), self.leaders()
        yield
        ended = time.monotonic()
        until(f"the target recovers from {name}", self.serves)
        recovery = time.monotonic() - ended
        bystander.stopping.set()
        for renewer in renewers:
            renewer.join()
        upsets = self.upsets() - upsets
        upsets += Counter({"leaders changed": len(leaders - self.leaders())})
        upsets += Counter(
            {"renewals failed": bystander.statuses.total() - bystander.statuses[200]}
        )
        print(
            f"  recovered in {recovery:.1f} s; slowest renewal {bystander.slowest:.2f} s;",
            f"{dict(upsets) or 'no upset'}; {self.target.usage()}",
            flush=True,
        )
        if upsets and self.options.strict:
            self.failures.append(f"{name}: {dict(upsets)}")

    def flood(self, name: str) -> None:
        """Finds what the target can take, and floods it."""
        flood, seconds = FLOODS[name], self.options.seconds
        with self.watched(name):
            usual = flood.run(self.target, 256, 2)
            capacity = sum(usual[answer] for answer in SERVED) // 2
            answers = flood.run(self.target, self.options.connections, seconds)
            rates = {
                answer: count // seconds for answer, count in sorted(answers.items())
            }
            print(f"{name}: takes {capacity} a second; flooded, {rates}", flush=True)
            unserved = self.options.strict and not answers.keys() & SERVED
            if unserved or answers.keys() - SERVED - SHED:
                self.failures.append(f"{name}: {dict(answers)}")

    def crowd(self) -> None:
        """Idle watchers and slow clients, all at once."""
        with self.watched("crowd"), Crowd(self.target) as crowd:
            watchers = crowd.watch(self.options.watchers)
            crowd.dawdle()
            start = time.monotonic()
            until("the target serves beside a crowd", self.serves)
            waited = time.monotonic() - start
            if waited > TTL and self.options.strict:
                self.failures.append(f"a crowd held others up for {waited:.0f} s")
            place = {"domain": "paris", "address": "arrived"}
            put = partial(
                Client(self.target.ip, API).ask,
                "PUT",
                "/api/v1/objects/watched-7/addresses",
                place,
            )
            until("a watched object arrives", lambda: put().status == 200)
            expect(watchers[7], b"arrived")
            if not all_open(watchers):
                self.failures.append("an idle watcher was cut off")
            print(
                f"crowd: others served in {waited:.2f} s; MiB and descriptors {self.target.usage()}"
            )

    def descriptors(self) -> None:
        """More downloads than the target has descriptors for. It must still reach a peer that restarts."""
        self.target.kill()
        self.target.command = [
            "prlimit",
            f"--nofile={FEW_DESCRIPTORS}",
            *self.target.command,
        ]
        self.target.start()
        until("the target serves", self.serves)
        until(
            "the large file is kept",
            lambda: (
                Client(self.target.ip, WEB)
                .ask("GET", "/large")
                .cache_status.endswith("hit")
            ),
        )
        with Crowd(self.target) as crowd:
            for _ in range(FEW_DESCRIPTORS):
                crowd.connect(WEB, head("GET /large"))
            until(
                "the downloads have begun",
                lambda: (self.target.usage() or (0, 0))[1] > FEW_DESCRIPTORS / 4,
            )
            self.hosts[2].kill()
            self.hosts[2].start()
            until("the target finds its peer again", self.hosts[2].is_ready)
            until("the target answers on its API", self.target.is_ready)
            print(f"descriptors: MiB and descriptors {self.target.usage()}")
        until("the target serves", self.serves)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="the worldtree binary")
    parser.add_argument("trials", nargs="*", default=[*FLOODS, "crowd", "descriptors"])
    parser.add_argument("--seconds", type=int, default=10, help="of each flood")
    parser.add_argument("--connections", type=int, default=18_000)
    parser.add_argument("--watchers", type=int, default=10_000)
    parser.add_argument(
        "--strict",
        action="store_true",
        help="also fail on what a busy machine can cause: any upset, or a flood without answers",
    )
    options = parser.parse_args()
    isolate(len(options.trials) * (options.seconds + 2 * PATIENCE))
    # In the clients' own namespace. With the last flood's ports still held, wrk would spend the next on finding others.
    for name, value in {
        "ip_local_port_range": "10000 65000",
        "tcp_max_tw_buckets": "0",
    }.items():
        Path("/proc/sys/net/ipv4", name).write_text(value)
    resource.setrlimit(
        resource.RLIMIT_NOFILE, resource.getrlimit(resource.RLIMIT_NOFILE)[1:] * 2
    )
    folder = Path(tempfile.mkdtemp(prefix="worldtree-overload-"))
    trial = Trial(options, folder)
    try:
        trial.fill()
        for name in options.trials:
            others = {"crowd": trial.crowd, "descriptors": trial.descriptors}
            others.get(name, partial(trial.flood, name))()
        for host in trial.hosts:
            host.kill()
    except (TimeoutError, RuntimeError) as error:
        trial.failures.append(str(error))
    if trial.failures:
        print(*trial.failures, f"FAILED; the hosts' logs are in {folder}", sep="\n")
        return 1
    shutil.rmtree(folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
