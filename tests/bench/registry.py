#!/usr/bin/env python3
"""Measures one registry process with a million tuples, over HTTP on loopback. Linux only.

Usage: tests/bench/registry.py target/release [TUPLES]
"""

import http.client
import json
import os
import random
import statistics
import sys
import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rig import CONNECTIONS, Rig, Target, fetch, free_port, new_rig, wait_until
from tuples import BATCH, QUERY, full, link, publications, publish, registry, renewal

PHASE_SECONDS = 5
BY_LINK = "/tupleset/tuple[@link = $v]"


def ask(
    connection: http.client.HTTPConnection, text: str, value: str
) -> tuple[bytes, float]:
    """The answer to a query, and the milliseconds that it took."""
    began = time.perf_counter()
    connection.request("POST", f"{QUERY}?var.v={value}", text.encode())
    response = connection.getresponse()
    body = response.read()
    if response.status != 200:
        raise RuntimeError(body)
    return body, (time.perf_counter() - began) * 1000


def connect(server: Target) -> http.client.HTTPConnection:
    return http.client.HTTPConnection("127.0.0.1", server.port, timeout=120)


def actors(server: Target) -> int:
    return int(json.loads(fetch(server.port, "/api/v1/status")[1])["actors"]["tuple"])


def size(server: Target) -> str:
    now, peak = (
        server.processes[0].memory(field) / 1024 for field in ("VmRSS", "VmHWM")
    )
    return f"{actors(server):,} tuple actors, {now:.2f} GiB, {peak:.2f} GiB at the peak"


def spread(times: list[float]) -> str:
    worst = sorted(times)[len(times) * 99 // 100]
    return f"median {statistics.median(times):.2f} ms, 99th percentile {worst:.2f} ms"


def measure_updates(rig: Rig, server: Target, count: int) -> None:
    """Each phase has up to fifty queries by link a second beside it."""

    def query(stop: threading.Event) -> list[float]:
        connection, times = connect(server), []
        while not stop.wait(0.02):
            body, took = ask(connection, BY_LINK, link(random.randrange(count)))
            assert b"<service" in body
            times.append(took)
        return times

    def phase(name: str, tuples: Iterable[str], batch: int) -> None:
        plan, stop = rig.plan(publications(tuples, batch)), threading.Event()
        with ThreadPoolExecutor(1) as pool:
            times = pool.submit(query, stop)
            try:
                result = rig.load(
                    server,
                    plan,
                    PHASE_SECONDS,
                    connections=CONNECTIONS if batch == 1 else 4,
                )
            finally:
                stop.set()
        rates = f"{result.per_second * batch:,.0f}/s, {result.per_cpu_second * batch:,.0f}/CPU-s"
        print(f"{name}: {rates}; by link {spread(times.result())}")

    for name, batch in [("one per request", 1), ("in batches", BATCH)]:
        numbers = random.sample(range(count), count)
        phase(f"renewals, {name}", map(renewal, numbers), batch)
        changed = (full(number, batch) for number in numbers[: count // 4])
        phase(f"changes, {name}", changed, batch)


def measure_queries(server: Target, count: int) -> None:
    connection = connect(server)
    for name, text, values in [
        ("by link", BY_LINK, [link(random.randrange(count)) for _ in range(500)]),
        (
            "by attribute",
            "/tupleset/tuple[content/service/@rack = $v]",
            ["r7", "r8"] * 50,
        ),
        (
            "full scan",
            "count(/tupleset/tuple[contains(@link, $v)])",
            ["77", "78", "79"],
        ),
    ]:
        times = [ask(connection, text, value)[1] for value in values]
        print(f"query {name}: {spread(times)}")


def measure_expiry(rig: Rig, server: Target, count: int, step: int) -> None:
    """Gives every `step`th tuple one TS3, and sees when queries and the status miss them."""
    doomed = range(0, count, step)
    due = time.time() + 3 + len(doomed) / 25_000
    publish(rig, server, (renewal(number, f"{due:.3f}") for number in doomed))
    if time.time() > due:
        sys.exit("the machine is too busy to set the deadlines before they pass")
    time.sleep(due - time.time())
    connection, last = connect(server), link(doomed[-1])
    wait_until(lambda: not ask(connection, BY_LINK, last)[0])
    unseen = time.time() - due
    # The host's own tuple stays.
    wait_until(lambda: actors(server) <= count - len(doomed) + 1)
    gone = time.time() - due
    print(
        f"expiry of {len(doomed):,} at once: unseen after {unseen:.2f} s, freed {gone:.2f} s"
    )


def main(rig: Rig, count: int) -> None:
    random.seed(1)
    print(
        f"{count:,} tuples of {len(full(count))} bytes; load average {os.getloadavg()[0]:.1f}"
    )
    server = registry(rig, free_port())
    inserts = publish(rig, server, map(full, range(count)))
    print(f"inserts: {inserts.per_second * BATCH:,.0f}/s; {size(server)}")
    measure_queries(server, count)
    measure_updates(rig, server, count)
    print(f"after the updates: {size(server)}")
    server.processes[0].kill()
    began = time.monotonic()
    server = registry(rig, server.port)
    print(f"ready {time.monotonic() - began:.1f} s after kill -9: {size(server)}")
    measure_expiry(rig, server, count, 60)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with new_rig(Path(sys.argv[1])) as scratch:
        main(scratch, int(sys.argv[2]) if sys.argv[2:] else 1_000_000)
