#!/usr/bin/env python3
"""Measures how long writes wait when the leader of three servers ends, beside etcd. Linux only.

It needs Debian's etcd-server, and exits with 1 if a target is missed.
"""

import argparse
import http.client
import itertools
import json
import os
import signal
import statistics
import sys
import threading
import time
from abc import ABC, abstractmethod
from functools import partial
from pathlib import Path
from typing import Any, Self

from addresses import pair
from rig import Process, Rig, free_port, listeners, new_rig, wait_until

NAMES = ("alpha", "beta", "gamma")
# A write starts this often, whether or not the earlier ones have been answered.
INTERVAL = 0.025
TIMEOUT = 5
# Between faults. A host that has just started does not know which promises may still run.
CALM = 8
# Each fault, with the most seconds for worldtree's median. SIGSTOP stands for a loss of power.
FAULTS = {signal.SIGKILL: 1.4, signal.SIGTERM: 0.3, signal.SIGSTOP: None}


def call(port: int, method: str, target: str, body: object = None) -> Any:
    """The JSON of a successful answer, or None."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT)
    try:
        connection.request(method, target, None if body is None else json.dumps(body))
        response = connection.getresponse()
        return json.loads(response.read()) if response.status == 200 else None
    except (OSError, http.client.HTTPException):
        return None
    finally:
        connection.close()


class Cluster(ABC):
    """Three servers with their default settings."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.numbers = rig, itertools.count()
        self.ports = {n: {"api": free_port(), "mesh": free_port()} for n in NAMES}
        self.processes = {name: self.start(name) for name in NAMES}

    @abstractmethod
    def start(self, name: str) -> Process: ...

    @abstractmethod
    def leads(self, port: int) -> bool: ...

    @abstractmethod
    def write(self, port: int, number: int) -> bool:
        """Whether a new key was stored."""

    def settle(self) -> None:
        for name, process in self.processes.items():
            process.until(partial(self.write, self.api(name), next(self.numbers)))

    def api(self, name: str) -> int:
        return self.ports[name]["api"]

    def leaders(self) -> list[str]:
        return [name for name in NAMES if self.leads(self.api(name))]

    def fail_over(self, fault: signal.Signals) -> float:
        """The longest time without an acknowledged write, from just before the fault."""
        self.settle()
        time.sleep(CALM)
        wait_until(lambda: len(self.leaders()) == 1)
        [leader] = self.leaders()
        victim = self.processes[leader]
        others = [self.api(name) for name in NAMES if name != leader]
        with Writer(self, others) as writer:
            wait_until(lambda: len(writer.acknowledged) >= 10)
            began = writer.acknowledged[-1]
            victim.child.send_signal(fault)
            if fault != signal.SIGSTOP:
                victim.child.wait(60)
            ended = time.monotonic()
            # Long enough for a second pause to show, should one follow the first.
            wait_until(lambda: sum(at > ended for at in writer.acknowledged) >= 100)
            times = sorted(at for at in writer.acknowledged if at >= began)
        victim.kill()
        self.processes[leader] = self.start(leader)
        return max(later - earlier for earlier, later in itertools.pairwise(times))


class Writer:
    """Writes through some servers in turn, and notes when each write is acknowledged."""

    def __init__(self, cluster: Cluster, ports: list[int]) -> None:
        self.cluster, self.ports = cluster, ports
        self.acknowledged: list[float] = []
        self.stopping = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self.run, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()

    def run(self) -> None:
        for port in itertools.cycle(self.ports):
            if self.stopping.wait(INTERVAL):
                return
            threading.Thread(target=self.write, args=[port], daemon=True).start()

    def write(self, port: int) -> None:
        if self.cluster.write(port, next(self.cluster.numbers)):
            self.acknowledged.append(time.monotonic())


class Worldtree(Cluster):
    """A leaf with three copies, two levels below the root. Each insert must reach the root."""

    def start(self, name: str) -> Process:
        region = {"children": {"london": {"copies": 3}}}
        tree = {"world": {"hosts": NAMES, "children": {"europe": region}}}
        topology = {"hosts": listeners(self.ports), "tree": tree}
        return self.rig.worldtree(topology, "--host", name, "--data", name)

    def leads(self, port: int) -> bool:
        shards = (call(port, "GET", "/api/v1/status") or {}).get("shards", [])
        return any((s["role"], s["state"]) == ("directory", "serving") for s in shards)

    def write(self, port: int, number: int) -> bool:
        target = f"/api/v1/objects/object-{number}/addresses"
        body = {"domain": "london", "address": "10.0.0.1:80"}
        return call(port, "PUT", target, body) is not None


class Etcd(Cluster):
    def start(self, name: str) -> Process:
        peers = {n: f"http://127.0.0.1:{self.ports[n]['mesh']}" for n in NAMES}
        client = f"http://127.0.0.1:{self.api(name)}"
        return self.rig.start(
            "etcd",
            f"--name={name}",
            f"--listen-client-urls={client}",
            f"--advertise-client-urls={client}",
            f"--listen-peer-urls={peers[name]}",
            f"--initial-advertise-peer-urls={peers[name]}",
            "--initial-cluster=" + ",".join(map("=".join, peers.items())),
        )

    def leads(self, port: int) -> bool:
        status = call(port, "POST", "/v3/maintenance/status", {})
        return bool(status) and status.get("leader") == status["header"]["member_id"]

    def write(self, port: int, number: int) -> bool:
        return call(port, "POST", "/v3/kv/put", pair(number)) is not None


def summary(waits: list[float]) -> str:
    return f"{statistics.median(waits):.2f} ({min(waits):.2f} to {max(waits):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="a built worldtree")
    parser.add_argument("--rounds", type=int, default=9, help="of each fault")
    arguments = parser.parse_args()
    print(f"Load average before the run: {os.getloadavg()[0]:.1f}\n")
    print("| Signal | worldtree, s | etcd, s | Ratio | Result |")
    print("| --- | ---: | ---: | ---: | --- |")
    missed = False
    with new_rig(arguments.program.parent) as rig:
        clusters = Worldtree(rig), Etcd(rig)
        for fault, target in FAULTS.items():
            rounds = [
                [cluster.fail_over(fault) for cluster in clusters]
                for _ in range(arguments.rounds)
            ]
            ours, theirs = map(list, zip(*rounds, strict=True))
            wait = statistics.median(ours)
            verdict = "" if target is None else f"target {target}"
            if target is not None and wait > target:
                missed, verdict = True, verdict + "; **missed**"
            ratio = f"{wait / statistics.median(theirs):.2f}"
            cells = fault.name, summary(ours), summary(theirs), ratio, verdict
            print(f"| {' | '.join(cells)} |", flush=True)
    sys.exit(missed)


if __name__ == "__main__":
    main()
