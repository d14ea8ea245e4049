#!/usr/bin/env python3
"""Runs three hosts that are far apart on busy cores, and fails if any leader changes.

It needs Linux with unshare and iproute2, and root or user namespaces.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

from hosts import API, NAMES, PATIENCE, Client, Host, background, until, write_topology
from network import Link, Network, isolate

LEAVES = ("london", "tokyo")
# Each tenure is logged, so a change that is undone at once shows too.
LOGGING, NEW_TENURE = "worldtree=info,worldtree_store::replica=debug", "a tenure begins"


def start(program: Path, folder: Path) -> list[Host]:
    leaves = {leaf: {"copies": 3, "partitions": 2} for leaf in LEAVES}
    tree = {"world": {"hosts": NAMES[:3], "children": leaves}}
    write_topology(program, folder, 3, {"tree": tree})
    os.environ["WORLDTREE_LOG"] = LOGGING
    return [
        Host(["ip", "netns", "exec", f"host{number}", str(program)], folder, number)
        for number in (1, 2, 3)
    ]


def work(host: Host, statuses: Counter[int]) -> None:
    """Inserts objects, and looks each up from the other leaf."""
    client = Client(host.ip, API)
    for number in itertools.count():
        path = f"/api/v1/objects/{host.name}-{number}"
        body = {"domain": LEAVES[number % 2], "address": "10.0.0.1:80"}
        statuses[client.ask("PUT", f"{path}/addresses", body).status] += 1
        statuses[client.ask("GET", f"{path}?from={LEAVES[1 - number % 2]}").status] += 1
        time.sleep(0.05)


def tenures(hosts: list[Host]) -> int:
    return sum(host.log.read_text().count(NEW_TENURE) for host in hosts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="a built worldtree")
    parser.add_argument("seconds", type=float, nargs="?", default=600)
    parser.add_argument("--delay", type=float, default=0.3, help="seconds, each way")
    busy = 2 * (os.cpu_count() or 1)
    parser.add_argument("--busy", type=int, default=busy, help="processes that spin")
    options = parser.parse_args()
    isolate(options.seconds + 3 * PATIENCE)
    network = Network(3)
    pairs = itertools.permutations((1, 2, 3), 2)
    network.set(dict.fromkeys(pairs, Link(options.delay)))
    with tempfile.TemporaryDirectory() as folder:
        hosts = start(options.program.resolve(), Path(folder))
        try:
            for host in hosts:
                until(f"{host.name} is ready", host.is_ready)
        except TimeoutError:
            for host in hosts:
                print(host.name, host.status(), host.log.read_text()[-2000:], sep="\n")
            raise
        # Addresses and tuples, in two partitions of each leaf.
        until("every shard is served", lambda: tenures(hosts) >= 4 * len(LEAVES))
        before, statuses = tenures(hosts), [Counter[int]() for _ in hosts]
        for _ in range(options.busy):
            subprocess.Popen([sys.executable, "-c", "while True: pass"])
        for host, counts in zip(hosts, statuses, strict=True):
            background(partial(work, host, counts))
        time.sleep(options.seconds)
        changes = tenures(hosts) - before
        answers = sum((counts.copy() for counts in statuses), Counter[int]())
        for host in hosts:
            host.kill()
    print(
        f"{changes} changes of leader in {options.seconds:.0f} s,",
        f"at a load average of {os.getloadavg()[1]:.1f}; answers by status: {dict(answers)}",
    )
    sys.exit(changes > 0 or set(answers) != {200})


if __name__ == "__main__":
    main()
