#!/usr/bin/env python3
"""Measures worldtree beside its peers, and prints the table of docs/performance.md. Linux only.

That page lists the peers that it needs. It exits with 1 if a target is missed.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import addresses
import discovery
import hits
import origins
import tuples
from rig import Result, Rig, new_rig

PROJECT = Path(__file__).resolve().parents[2]
# At ten times the data, an operation may cost this many times as much.
MAX_GROWTH = 1.5
MAX_IDLE = 0.01


@dataclass
class Row:
    title: str
    # Takes the multiple of the data and the seconds of a round. Gives worldtree first.
    run: Callable[[Rig, int, float], list[Result]]
    # The least multiple of the fastest peer's rate; without a peer, the least rate.
    target: float


ROWS = {
    "4k": Row("4 KiB hit", hits.small, 1.3),
    "64k": Row("64 KiB hit", hits.medium, 0.9),
    "1m": Row("1 MiB hit", hits.large, 0.9),
    "disk": Row("Hit among 1 GB of files", hits.on_disk, 0.9),
    "h2": Row("HTTP/2 hit over TLS", hits.over_http2, 1.3),
    "miss": Row("Miss", origins.misses, 0.9),
    "pass": Row("Request passed on", origins.passed, 1),
    "lookup": Row("Lookup", addresses.lookups, 0.8),
    "remote": Row("Lookup across hosts", addresses.remote_lookups, 0),
    "insert": Row("Durable insert", addresses.inserts, 5),
    "health": Row("Consul's health read", discovery.health_reads, 5),
    "register": Row("Consul's registration", discovery.registrations, 5),
    "dns": Row("DNS answer", partial(addresses.answers, addresses.SERVICES), 1),
    "names": Row("DNS, 100,000 names", partial(addresses.answers, 100_000), 0.6),
    "refresh": Row("Tuple refresh", tuples.refreshes, 17_000),
    "filter": Row("Filter query", tuples.filters, 5),
    "join": Row("Join query", tuples.joins, 50),
}


def figure(number: float) -> str:
    return f"{float(f'{number:.3g}'):,g}" if number < 1e6 else f"{number:,.0f}"


def show(title: str, result: Result, verdict: str = "") -> None:
    numbers = result.per_cpu_second, result.per_second, result.p99_ms, result.mebibytes
    cells = " | ".join([title, result.name, *map(figure, numbers), verdict])
    print(f"| {cells} |", flush=True)


def measure(row: Row, release: Path, scales: list[int], seconds: float) -> bool:
    met, first = True, None
    for scale in scales:
        with new_rig(release) as rig:
            ours, *others = row.run(rig, scale, seconds)
        best = max(others, key=lambda other: other.per_cpu_second, default=None)
        reached = ours.per_cpu_second / (best.per_cpu_second if best else 1)
        verdicts = [f"{figure(reached)} x {best.name}"] if best else []
        if scale == 1:
            first, holds = ours, reached >= row.target
            verdicts += [f"target {figure(row.target)}"] if row.target else []
        else:
            growth = first.per_cpu_second / ours.per_cpu_second if first else 0
            holds = growth <= MAX_GROWTH
            verdicts += [f"{growth:.2f} x the cost"] if first else []
        met &= holds
        title = row.title if scale == 1 else f"{row.title}, {scale} x data"
        show(title, ours, "; ".join(verdicts + ["**missed**"] * (not holds)))
        for other in others:
            show("", other)
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "rows", nargs="*", help=f"any of {', '.join(ROWS)}; default all"
    )
    parser.add_argument("--release", type=Path, help="a built target/release to use")
    parser.add_argument("--scales", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--seconds", type=float, default=3, help="of each round")
    parser.add_argument("--idle", type=Path, help="a topology to watch at rest too")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {unknown.pop()}")
    if not arguments.release:
        build = [
            "cargo",
            "build",
            "--release",
            "--bin",
            "worldtree",
            "--example",
            "load",
        ]
        subprocess.run(build, cwd=PROJECT, check=True)
    release = arguments.release or PROJECT / "target/release"
    print(f"Load average before the run: {os.getloadavg()[0]:.1f}\n")
    print("| Work | Server | Per CPU-second | Per second | p99, ms | MiB | Result |")
    print("| --- | --- | ---: | ---: | ---: | ---: | --- |")
    met = [
        measure(ROWS[name], release, arguments.scales, arguments.seconds)
        for name in arguments.rows or ROWS
    ]
    if arguments.idle:
        with new_rig(release) as rig:
            share = addresses.idle(rig, arguments.idle.resolve(), 20)
        print(f"\nAt rest: {share:.2%} of a core")
        met.append(share < MAX_IDLE)
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
