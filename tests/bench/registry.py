#!/usr/bin/env python3
"""Measures one registry process with a million tuples, over HTTP on loopback. Linux only.

Usage: tests/bench/registry.py target/release/worldtree [TUPLES]

Each rate is given per second, and per second of the server's CPU time, which holds on a busy
machine too. GET /healthz, driven the same way, is the peer that shows what HTTP alone costs.
"""

import http.client
import json
import os
import random
import selectors
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

PHASE_SECONDS = 5
BATCH = 1000
PUBLISH = "/api/v1/registry/publish?domain=site"
BY_LINK = "/tupleset/tuple[@link = $v]"
TOPOLOGY = """version: 1
hosts: {{local: {{api: "127.0.0.1:{port}"}}}}
tree: {{world: {{children: {{site}}}}}}
registry: {{refresh_budget: 1GB}}
"""


def link(number: int) -> str:
    return f"http://node{number * 7919 % 10_000_019:08}.example.org/service"


def full(number: int, load: int = 0) -> str:
    """About 400 bytes."""
    return (
        f'<tuple link="{link(number)}" type="service" ctx="child" TS3="+1h"><content>'
        f'<service rack="r{number % 20_000}" load="{load}">'
        f'<interface type="http://gridforum.org/interface/kind{number % 50}-1.0"><operation>'
        "<name>void submitJob(String description)</name>"
        f'<bindhttp verb="GET" URL="https://node{number}.example.org/submit"/>'
        "</operation></interface></service></content>"
        '<metadata><o n="cms"/></metadata></tuple>'
    )


def renewal(number: int, ts3: str = "+1h") -> str:
    return f'<tuple link="{link(number)}" ctx="child" TS3="{ts3}"/>'


def publication(tuples: Iterable[str]) -> bytes:
    body = f"<tupleset>{''.join(tuples)}</tupleset>"
    head = f"POST {PUBLISH} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len(body)}"
    return f"{head}\r\n\r\n{body}".encode()


def for_a_phase(make: Callable[[], bytes]) -> Iterator[bytes]:
    end = time.monotonic() + PHASE_SECONDS
    while time.monotonic() < end:
        yield make()


class Server:
    def __init__(self, program: str, folder: Path) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port: int = probe.getsockname()[1]
        file = folder / "topology.yaml"
        file.write_text(TOPOLOGY.format(port=self.port))
        self.process = subprocess.Popen(
            [program, "run", file], stderr=subprocess.DEVNULL
        )

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)

    def get(self, path: str) -> tuple[int, bytes]:
        connection = self.connect()
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read()
        except ConnectionError:
            return 0, b""

    def wait_until(self, done: Callable[[], bool]) -> float:
        began = time.monotonic()
        while not done():
            if self.process.poll() is not None or time.monotonic() > began + 600:
                sys.exit("the server ended, or is stuck")
            time.sleep(0.05)
        return time.monotonic() - began

    def actors(self) -> int:
        return int(json.loads(self.get("/api/v1/status")[1])["actors"]["tuple"])

    def cpu(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().split()
        return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")

    def memory(self) -> str:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        gib = {
            line[:5]: int(line.split()[1]) / 2**20 for line in lines if line[:2] == "Vm"
        }
        return f"{gib['VmRSS']:.2f} GiB resident, {gib['VmHWM']:.2f} GiB at the peak"

    def drive(self, requests: Iterator[bytes], connections: int) -> int:
        """Keeps one request under way on each connection. Every answer must be 200."""
        selector, answered = selectors.DefaultSelector(), 0
        for _, request in zip(range(connections), requests, strict=False):
            client = socket.create_connection(("127.0.0.1", self.port))
            client.sendall(request)
            selector.register(client, selectors.EVENT_READ, client)
        while selector.get_map():
            for key, _ in selector.select(120) or sys.exit("no answer"):
                answer = key.data.recv(65536)
                while answer and not answer.endswith((b"}", b"ok\n")):
                    answer += key.data.recv(65536) or sys.exit(
                        "the answer is cut short"
                    )
                if not answer.startswith(b"HTTP/1.1 200"):
                    sys.exit(f"refused: {answer!r}")
                answered += 1
                if following := next(requests, None):
                    key.data.sendall(following)
                else:
                    selector.unregister(key.data)
                    key.data.close()
        return answered


def ask(
    connection: http.client.HTTPConnection, text: str, value: str
) -> tuple[bytes, float]:
    """The answer to a query, and the milliseconds that it took."""
    began = time.perf_counter()
    connection.request("POST", f"/api/v1/registry/query?var.v={value}", text.encode())
    response = connection.getresponse()
    body = response.read()
    if response.status != 200:
        raise RuntimeError(body)
    return body, (time.perf_counter() - began) * 1000


def spread(times: list[float]) -> str:
    worst = sorted(times)[len(times) * 99 // 100]
    return f"median {statistics.median(times):.2f} ms, 99th percentile {worst:.2f} ms"


def measure(
    server: Server, count: int, name: str, size: int, make: Callable[[], bytes]
) -> None:
    """One phase, with up to fifty queries by link a second beside it."""
    times: list[float] = []
    stop = threading.Event()

    def query() -> None:
        connection = server.connect()
        while not stop.wait(0.02):
            body, took = ask(connection, BY_LINK, link(random.randrange(count)))
            assert b"<service" in body
            times.append(took)

    thread = threading.Thread(target=query, daemon=True)
    thread.start()
    began, cpu = time.monotonic(), server.cpu()
    done = size * server.drive(for_a_phase(make), 64 if size == 1 else 2)
    wall, cpu = time.monotonic() - began, server.cpu() - cpu
    if not thread.is_alive():
        sys.exit("a query failed")
    stop.set()
    thread.join()
    print(
        f"{name}: {done / wall:,.0f}/s, {done / cpu:,.0f}/CPU-s; by link {spread(times)}"
    )


def measure_updates(server: Server, count: int) -> None:
    def some(size: int) -> list[int]:
        return random.choices(range(count), k=size)

    def changed(number: int) -> str:
        return full(number, random.randrange(10**6))

    phases: list[tuple[str, int, Callable[[], bytes]]] = [
        ("healthz", 1, lambda: b"GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n"),
        ("single renewals", 1, lambda: publication(map(renewal, some(1)))),
        ("renewals in batches", BATCH, lambda: publication(map(renewal, some(BATCH)))),
        ("single changes", 1, lambda: publication(map(changed, some(1)))),
        ("changes in batches", BATCH, lambda: publication(map(changed, some(BATCH)))),
    ]
    for phase in phases:
        measure(server, count, *phase)


def measure_queries(server: Server, count: int) -> None:
    connection = server.connect()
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
        print(
            f"query {name}: {spread([ask(connection, text, value)[1] for value in values])}"
        )


def measure_expiry(server: Server, count: int, step: int) -> None:
    """Gives every `step`th tuple one TS3, and sees when queries and the status miss them."""
    doomed = range(0, count, step)
    due = time.time() + 3 + len(doomed) / 25_000
    starts = range(0, len(doomed), BATCH)
    batches = (
        [renewal(n, f"{due:.3f}") for n in doomed[at : at + BATCH]] for at in starts
    )
    server.drive(map(publication, batches), 2)
    if time.time() > due:
        sys.exit("the machine is too busy to set the deadlines before they pass")
    time.sleep(due - time.time())
    connection, last = server.connect(), link(doomed[-1])
    server.wait_until(lambda: not ask(connection, BY_LINK, last)[0])
    unseen = time.time() - due
    # The host's own tuple stays.
    server.wait_until(lambda: server.actors() <= count - len(doomed) + 1)
    gone = time.time() - due
    print(
        f"expiry of {len(doomed):,} at once: unseen after {unseen:.2f} s, freed {gone:.2f} s"
    )


def main(program: str, count: int, folder: Path) -> None:
    random.seed(1)
    print(
        f"{count:,} tuples of {len(full(count))} bytes; load average {os.getloadavg()[0]:.1f}"
    )
    server = Server(program, folder)
    try:
        server.wait_until(lambda: server.get("/readyz")[0] == 200)
        began = time.monotonic()
        batches = (range(at, min(at + BATCH, count)) for at in range(0, count, BATCH))
        server.drive((publication(map(full, batch)) for batch in batches), 2)
        wall = time.monotonic() - began
        print(f"inserts: {count / wall:,.0f}/s, {count / server.cpu():,.0f}/CPU-s")
        print(f"{server.actors():,} tuple actors: {server.memory()}")
        measure_queries(server, count)
        measure_updates(server, count)
        print(f"after the updates: {server.memory()}")
        server.process.kill()
        server.process.wait()
        server = Server(program, folder)
        took = server.wait_until(lambda: server.get("/readyz")[0] == 200)
        print(f"ready {took:.1f} s ({server.cpu():.1f} CPU-s) after kill -9")
        print(f"{server.actors():,} tuple actors: {server.memory()}")
        measure_expiry(server, count, 60)
    finally:
        server.process.kill()
        server.process.wait()


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    with tempfile.TemporaryDirectory() as scratch:
        main(
            sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 1_000_000, Path(scratch)
        )
