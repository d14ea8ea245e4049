#!/usr/bin/env python3
"""Measures how fast a change spreads, and what a large file and a large site cost.

Usage: documents.py WORLDTREE

It starts three processes on loopback, checks every answer, and needs Linux and 5 GB of disk.
"""

import http.client
import json
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HOSTS = ("london", "paris", "rome")
LARGE = 2 << 30
FILES = 100_000
ROME = {"disk": 200 << 20, "loaded": 1000}
CHANGES = 50
CLIENTS = 64


def wait_for(done: Callable[[], bool]) -> float:
    """The seconds until `done`."""
    start = time.monotonic()
    while time.monotonic() - start < 120:
        try:
            if done():
                return time.monotonic() - start
        except OSError:
            pass
        time.sleep(0.002)
    raise TimeoutError


class Cluster:
    """A primary in london, a secondary with room in paris, and a small one in rome."""

    def __init__(self, program: Path, folder: Path) -> None:
        self.program, self.folder, self.root = program, folder, folder / "site"
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.connections: dict[str, http.client.HTTPConnection] = {}
        probes = {
            (host, door): socket.create_server(("127.0.0.1", 0))
            for host in HOSTS
            for door in ("api", "mesh", "web")
        }
        self.hosts: dict[str, dict[str, str]] = {host: {} for host in HOSTS}
        for (host, door), probe in probes.items():
            self.hosts[host][door] = f"127.0.0.1:{probe.getsockname()[1]}"
            probe.close()
        site = {
            "primary": "london",
            "root": "site",
            "policy": "invalidate",
            "rules": [{"path": "/push", "policy": "push"}],
            "secondaries": {"paris": {"disk": "4GiB"}, "rome": ROME},
        }
        topology = {
            "version": 1,
            "hosts": self.hosts,
            "tree": {"world": {"children": {h: {"hosts": [h]} for h in HOSTS}}},
            "sites": {"bench.test": site},
        }
        (folder / "topology.yaml").write_text(json.dumps(topology))

    def start(self, host: str) -> None:
        self.stop(host)
        self.processes[host] = subprocess.Popen(
            [self.program, "run", "topology.yaml", "--host", host],
            cwd=self.folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def stop(self, host: str) -> None:
        if process := self.processes.pop(host, None):
            process.kill()
            process.wait()

    def get(self, host: str, path: str, door: str = "web") -> http.client.HTTPResponse:
        address = self.hosts[host][door]
        connection = self.connections.pop(address, None)
        connection = connection or http.client.HTTPConnection(address, timeout=120)
        connection.request("GET", path)
        response = connection.getresponse()
        self.connections[address] = connection
        return response

    def until_served(self, host: str, path: str, text: str) -> float:
        return wait_for(lambda: self.get(host, path).read() == text.encode())

    def memory(self, host: str, field: str) -> int:
        """In MiB."""
        status = Path(f"/proc/{self.processes[host].pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) // 1024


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
    before = {host: cluster.memory(host, "VmRSS") for host in HOSTS}
    for host in HOSTS[1:]:
        response, length = cluster.get(host, "/large"), 0
        while piece := response.read(1 << 20):
            length += piece.count(0)
        assert length == LARGE
    added = {host: cluster.memory(host, "VmHWM") - before[host] for host in HOSTS}
    print(f"2 GiB, kept in paris and not in rome: MiB added at the peak {added}")


def read_files(address: str, first: int) -> None:
    connection = http.client.HTTPConnection(address, timeout=120)
    for number in range(first, FILES, CLIENTS):
        connection.request("GET", f"/{number // 100}/{number}")
        assert connection.getresponse().read() == b"%d" % number


def large_site(cluster: Cluster) -> None:
    most = {"disk_bytes": 0, "loaded": 0}
    with ThreadPoolExecutor(CLIENTS) as clients:
        web = cluster.hosts["rome"]["web"]
        readers = [clients.submit(read_files, web, first) for first in range(CLIENTS)]
        while not all(reader.done() for reader in readers):
            [server] = json.load(cluster.get("rome", "/api/v1/status", "api"))["sites"]
            most = {name: max(value, server[name]) for name, value in most.items()}
            time.sleep(0.5)
        for reader in readers:
            reader.result()
    time.sleep(2)
    pool = cluster.folder / ".worldtree/rome/sites/bench.test/rome/pool"
    sizes = [file.stat().st_blocks * 512 for file in pool.iterdir()]
    print(f"{FILES} files through rome: at most {most} of {ROME}")
    print(f"its pool has {len(sizes)} files in {sum(sizes)} bytes of disk")
    cluster.start("rome")
    last = FILES - 1
    seconds = cluster.until_served("rome", f"/{last // 100}/{last}", str(last))
    print(f"after kill -9 it serves in {seconds:.2f} s")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cluster = Cluster(Path(sys.argv[1]).resolve(), Path(folder))
        for number in range(FILES):
            path = cluster.root / f"{number // 100}/{number}"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(str(number))
        try:
            cluster.start("london")
            seconds = cluster.until_served("london", "/0/0", "0")
            print(
                f"a primary with {FILES} files serves {seconds:.2f} s after its start"
            )
            for host in HOSTS[1:]:
                cluster.start(host)
                cluster.until_served(host, "/0/0", "0")
            changes(cluster)
            large_file(cluster)
            large_site(cluster)
        finally:
            for host in HOSTS:
                cluster.stop(host)


if __name__ == "__main__":
    main()
