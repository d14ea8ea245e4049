#!/usr/bin/env python3
"""Measures how fast a change spreads, and what a large file and a large site cost.

Usage: tests/bench/documents.py target/release

It starts three processes on loopback, checks every answer, and needs Linux and 5 GB of disk.
"""

import http.client
import json
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rig import PATIENCE, Process, Rig, fetch, free_port, listeners, new_rig

HOSTS = ("london", "paris", "rome")
LARGE = 2 << 30
FILES = 100_000
ROME = {"disk": 200 << 20, "loaded": 1000}
CHANGES = 50
CLIENTS = 64


class Cluster:
    """A primary in london, a secondary with room in paris, and a small one in rome."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.root = rig, rig.folder / "site"
        self.processes: dict[str, Process] = {}
        self.ports = {
            host: {door: free_port() for door in ("api", "mesh", "web")}
            for host in HOSTS
        }

    def start(self, host: str) -> None:
        site = {
            "primary": "london",
            "root": "site",
            "policy": "invalidate",
            "rules": [{"path": "/push", "policy": "push"}],
            "secondaries": {"paris": {"disk": "4GiB"}, "rome": ROME},
        }
        topology = {
            "hosts": listeners(self.ports),
            "tree": {"world": {"children": {h: {"hosts": [h]} for h in HOSTS}}},
            "sites": {"bench.test": site},
        }
        self.processes[host] = self.rig.worldtree(topology, "--host", host)

    def connect(self, host: str) -> http.client.HTTPConnection:
        port = self.ports[host]["web"]
        return http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)

    def until_served(self, host: str, path: str, text: str) -> float:
        port = self.ports[host]["web"]
        return self.processes[host].until(lambda: fetch(port, path)[1] == text.encode())


def changes(cluster: Cluster) -> None:
    for policy in ("invalidate", "push"):
        delays = []
        for version in map(str, range(CHANGES + 1)):
            (cluster.root / policy).write_text(version)
            waits = [cluster.until_served(h, f"/{policy}", version) for h in HOSTS[1:]]
            delays.append(1000 * sum(waits))
            time.sleep(0.1)
        median, worst = statistics.median(delays[1:]), max(delays[1:])
        print(f"{policy}: at both secondaries in {median:.0f} ms, worst {worst:.0f} ms")


def large_file(cluster: Cluster) -> None:
    with (cluster.root / "large").open("wb") as file:
        file.truncate(LARGE)
    before = {host: cluster.processes[host].memory("VmRSS") for host in HOSTS}
    for host in HOSTS[1:]:
        connection = cluster.connect(host)
        connection.request("GET", "/large")
        response, length = connection.getresponse(), 0
        while piece := response.read(1 << 20):
            length += piece.count(0)
        assert length == LARGE
    added = {h: int(cluster.processes[h].memory("VmHWM") - before[h]) for h in HOSTS}
    print(f"2 GiB, kept in paris and not in rome: MiB added at the peak {added}")


def read_files(connection: http.client.HTTPConnection, first: int) -> None:
    for number in range(first, FILES, CLIENTS):
        connection.request("GET", f"/{number // 100}/{number}")
        assert connection.getresponse().read() == b"%d" % number


def large_site(cluster: Cluster) -> None:
    most = {"disk_bytes": 0, "loaded": 0}
    with ThreadPoolExecutor(CLIENTS) as clients:
        readers = [
            clients.submit(read_files, cluster.connect("rome"), first)
            for first in range(CLIENTS)
        ]
        while not all(reader.done() for reader in readers):
            _, status = fetch(cluster.ports["rome"]["api"], "/api/v1/status")
            [server] = json.loads(status)["sites"]
            most = {name: max(value, server[name]) for name, value in most.items()}
            time.sleep(0.5)
        for reader in readers:
            reader.result()
    time.sleep(2)
    pool = cluster.rig.folder / ".worldtree/rome/sites/bench.test/rome/pool"
    sizes = [file.stat().st_blocks * 512 for file in pool.iterdir()]
    print(f"{FILES} files through rome: at most {most} of {ROME}")
    print(f"its pool has {len(sizes)} files in {sum(sizes)} bytes of disk")
    cluster.processes["rome"].kill()
    cluster.start("rome")
    last = FILES - 1
    seconds = cluster.until_served("rome", f"/{last // 100}/{last}", str(last))
    print(f"after kill -9 it serves in {seconds:.2f} s")


def main(cluster: Cluster) -> None:
    for number in range(FILES):
        path = cluster.root / f"{number // 100}/{number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(number))
    for host in HOSTS:
        cluster.start(host)
        seconds = cluster.until_served(host, "/0/0", "0")
        print(f"{host} serves a site of {FILES} files {seconds:.2f} s after its start")
    changes(cluster)
    large_file(cluster)
    large_site(cluster)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with new_rig(Path(sys.argv[1])) as scratch:
        main(Cluster(scratch))
