#!/usr/bin/env python3
"""Measures the memory that addresses take, as inserted and as read from disk. Linux only.

Usage: tests/bench/memory.py target/release [ADDRESSES]
"""

import sys
import time
from pathlib import Path

from addresses import insert_all, name
from rig import Process, Rig, fetch, free_port, is_ready, new_rig

FAN_OUT = 4
# Below the root, so each address has a record at four nodes.
LEVELS = ("continent", "country", "city")
CITIES = FAN_OUT ** len(LEVELS)


def domain(depth: int, number: int) -> object:
    if depth == len(LEVELS):
        return {}
    children = range(number * FAN_OUT, (number + 1) * FAN_OUT)
    return {"children": {f"{LEVELS[depth]}{n}": domain(depth + 1, n) for n in children}}


def main(rig: Rig, count: int) -> None:
    port = free_port()
    topology = {
        "hosts": {"local": {"api": f"127.0.0.1:{port}"}},
        "tree": {"world": domain(0, 0)},
    }

    def start() -> Process:
        process = rig.worldtree(topology)
        process.until(is_ready(port))
        return process

    def report(what: str, process: Process, began: float) -> None:
        seconds = time.monotonic() - began
        counted = b"\nworldtree_addresses %d\n" % count in fetch(port, "/metrics")[1]
        status, _ = fetch(port, f"/api/v1/objects/{name(count - 1)}?from=city20")
        if not counted or status != 200:
            sys.exit("addresses are missing")
        now, peak = map(process.memory, ("VmRSS", "VmHWM"))
        print(f"{what} in {seconds:.1f} s: {now:,.0f} MiB, {peak:,.0f} MiB at the peak")

    process, began = start(), time.monotonic()
    insert_all(port, count, lambda number: f"city{number % CITIES}")
    report(f"{count:,} addresses inserted", process, began)
    process.stop()
    began = time.monotonic()
    report("restarted", start(), began)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with new_rig(Path(sys.argv[1])) as scratch:
        main(scratch, int(sys.argv[2]) if sys.argv[2:] else 1_000_000)
