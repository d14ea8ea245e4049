#!/usr/bin/env python3
"""Measures misses at a secondary that is far from its primary, beside nginx over the same link.

Usage: tests/bench/distance.py target/release [far] [slow] [memory] [lookups]

The origin is an nginx beside the primary. The hosts speak TLS; the nginx proxy speaks plain
HTTP, on connections that it keeps. It needs Linux, nginx, curl and 4 GB of disk.
"""

import http.client
import itertools
import json
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import peers
from rig import PATIENCE, ROUNDS, Rig, Target, fetch, free_port, listens, new_rig

SITE = "bench.test"
HOSTS = ("london", "paris")
ROUND_TRIP = 0.1
SLOW_RATE = 1_000_000
SIZES = {
    "small": 4_000,
    "page": 200_000,
    "image": 900_000,
    "download": 10_000_000,
    "film": 300 << 20,
}
SAMPLES = 15

serial = itertools.count()


def unseen(name: str) -> str:
    """A URL of that file which no cache has."""
    return f"/{name}?{next(serial)}"


class Stage:
    """An origin, and two caches that reach it through one relay."""

    def __init__(self, rig: Rig, round_trip: float, rate: int) -> None:
        self.rig = rig
        self.ports = {
            host: {door: free_port() for door in ("api", "mesh", "web", "relayed")}
            for host in HOSTS
        }
        self.origin, self.relayed_origin = self.start_origin(), free_port()
        routes = [
            f"{ports['relayed']}:{ports['mesh']}" for ports in self.ports.values()
        ]
        routes.append(f"{self.relayed_origin}:{self.origin}")
        script = Path(__file__).resolve().with_name("relay.py")
        relay = rig.start(sys.executable, script, str(round_trip), str(rate), *routes)
        relay.until(lambda: listens(self.relayed_origin))
        self.caches = [self.start_worldtree(), self.start_proxy()]

    def start_nginx(self, name: str, shared: str, server: str) -> Target:
        port, prefix = free_port(), self.rig.folder / name
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = "".join(f"{kind}_temp_path {prefix}-{kind};" for kind in kinds)
        file = self.rig.write(
            f"{name}.conf",
            f"""daemon off; worker_processes auto; pid {prefix}.pid; worker_rlimit_nofile 8192;
events {{ worker_connections 4096; }}
http {{
  {temporary} access_log off; sendfile on; {shared}
  server {{ listen 127.0.0.1:{port} backlog=1024; {server} }}
}}""",
        )
        return peers.started(
            self.rig, "nginx", port, "nginx", "-e", "stderr", "-c", file
        )

    def start_origin(self) -> int:
        root, block = self.rig.folder / "site", random.Random(1).randbytes(1 << 20)
        root.mkdir()
        for name, size in SIZES.items():
            with (root / name).open("wb") as file:
                for start in range(0, size, len(block)):
                    file.write(block[: size - start])
        server = f"root {root}; expires 1h; location /form {{ return 200 taken; }}"
        return self.start_nginx("origin", "", server).port

    def start_proxy(self) -> Target:
        shared = f"""proxy_cache_path {self.rig.folder}/proxy-cache keys_zone=pages:5m;
  upstream far {{ server 127.0.0.1:{self.relayed_origin}; keepalive 64; }}"""
        server = """location / { proxy_pass http://far; proxy_cache pages;
    proxy_http_version 1.1; proxy_set_header Connection ""; }"""
        return self.start_nginx("proxy", shared, server)

    def start_worldtree(self) -> Target:
        hosts = {}
        for host, ports in self.ports.items():
            at = {door: f"127.0.0.1:{port}" for door, port in ports.items()}
            mesh = {"listen": [at["mesh"]], "advertise": at["relayed"]}
            hosts[host] = {"api": at["api"], "web": at["web"], "mesh": mesh}
        site = {
            "primary": "london",
            "origin": f"http://127.0.0.1:{self.origin}",
            "secondaries": {"paris": {"disk": "4GiB"}},
        }
        topology = {
            "version": 1,
            "hosts": hosts,
            "security": {"mesh": "./certs"},
            "tree": {"world": {"children": {h: {"hosts": [h]} for h in HOSTS}}},
            "sites": {SITE: site},
        }
        file = self.rig.write("topology.yaml", json.dumps(topology))
        subprocess.check_output([self.rig.release / "worldtree", "certs", file])
        processes = [self.rig.worldtree(topology, "--host", host) for host in HOSTS]
        web = self.ports["paris"]["web"]
        processes[1].until(lambda: fetch(web, unseen("small"))[0] == 200)
        return Target("worldtree", web, processes)


def client(port: int) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE))


def timed(
    connection: http.client.HTTPConnection, target: str, body: bytes | None = None
) -> tuple[float, int]:
    """The seconds until the whole of a successful response, and its size."""
    began, size, buffer = time.monotonic(), 0, bytearray(64 << 10)
    connection.request("GET" if body is None else "POST", target, body)
    response = connection.getresponse()
    while count := response.readinto(buffer):
        size += count
    assert response.status == 200, (target, response.status)
    return time.monotonic() - began, size


def miss(connection: http.client.HTTPConnection, name: str) -> float:
    seconds, size = timed(connection, unseen(name))
    assert size == SIZES[name], (name, size)
    return seconds


@contextmanager
def downloads(port: int, name: str, count: int) -> Iterator[Callable[[], bool]]:
    """Starts that many misses at once. Gives a test of whether all have ended, which checks them."""
    # One curl makes at most 300 transfers at a time.
    batches = [range(count)[first : first + 250] for first in range(0, count, 250)]
    command = ["curl", "-q", "--silent", "--no-progress-meter", "--noproxy", "*"]
    command += ["--parallel", "--parallel-immediate", "--parallel-max", "250"]
    command += ["--max-time", str(PATIENCE), "-w", "%{http_code}:%{size_download} "]
    with ExitStack() as stack:
        curls = []
        for batch in batches:
            urls = [f"http://127.0.0.1:{port}{unseen(name)}" for _ in batch]
            targets = [word for url in urls for word in ("-o", "/dev/null", url)]
            curl = subprocess.Popen(
                command + targets, stdout=subprocess.PIPE, text=True
            )
            curls.append(stack.enter_context(curl))
            stack.callback(curl.kill)

        def have_ended() -> bool:
            if any(curl.poll() is None for curl in curls):
                return False
            results = "".join(curl.communicate()[0] for curl in curls).split()
            assert results == [f"200:{SIZES[name]}"] * count, set(results)
            return True

        yield have_ended


def report(what: str, figures: dict[str, float]) -> None:
    columns = [f"{name} {figure:.2f}" for name, figure in figures.items()]
    if "nginx" in figures:
        columns.append(f"ratio to nginx {figures['worldtree'] / figures['nginx']:.2f}")
    print(f"{what}: {', '.join(columns)}", flush=True)


def far(rig: Rig) -> None:
    stage = Stage(rig, ROUND_TRIP, 0)
    posts, pages, rates = {}, {}, {}
    for cache in [*stage.caches, Target("the relay alone", stage.relayed_origin, [])]:
        with client(cache.port) as connection:
            times = [timed(connection, "/form", b"x" * 2000)[0] for _ in range(SAMPLES)]
            posts[cache.name] = statistics.median(times) / ROUND_TRIP
            times = [miss(connection, "page") for _ in range(SAMPLES)]
            pages[cache.name] = statistics.median(times) / ROUND_TRIP
            times = []
            for _ in range(ROUNDS):
                # Long enough for the link to count as idle, so that each file pays for its own ramp.
                time.sleep(2)
                times.append(miss(connection, "film"))
            rates[cache.name] = (SIZES["film"] >> 20) / statistics.median(times)
    report("a POST of 2 KB, in round trips of 100 ms", posts)
    report("a miss of 200 KB, in round trips", pages)
    report("a miss of 300 MiB, in MiB/s", rates)


def slow(rig: Rig) -> None:
    medians, worst = {}, {}
    for index in range(2):
        # A cache may go on fetching for clients that have left, so each gets a link of its own.
        with new_rig(rig.release) as own:
            cache = Stage(own, ROUND_TRIP, SLOW_RATE).caches[index]
            with downloads(cache.port, "download", 16) as have_ended:
                times = []
                for _ in range(SAMPLES):
                    time.sleep(0.5)
                    with client(cache.port) as connection:
                        times.append(miss(connection, "small"))
                    if sum(times) > 60:
                        break
                assert not have_ended()
        medians[cache.name], worst[cache.name] = statistics.median(times), max(times)
    report("a miss of 4 KB behind 16 downloads at 1 MB/s, median in s", medians)
    report("the slowest of those, in s", worst)


def memory(rig: Rig) -> None:
    peaks = {}
    for cache in Stage(rig, ROUND_TRIP, 0).caches:
        with downloads(cache.port, "image", 500) as have_ended:
            cache.processes[0].until(have_ended)
        peaks[cache.name] = max(process.memory("VmHWM") for process in cache.processes)
    report("500 misses of 900 KB at once, peak MiB of the larger server", peaks)


def lookups(rig: Rig) -> None:
    stage = Stage(rig, ROUND_TRIP, 0)
    for host, ports in stage.ports.items():
        with client(ports["api"]) as api:
            address = json.dumps({"address": "192.0.2.1:80", "domain": host})
            api.request("PUT", "/api/v1/objects/web/addresses", address)
            inserted = api.getresponse()
            assert inserted.status < 300, inserted.read()
    percentiles = {}
    # Under nginx the hosts are idle, so its figure is what the load on the machine alone costs.
    for cache in stage.caches:
        times: dict[str, list[float]] = {host: [] for host in HOSTS}
        with ExitStack() as stack:
            apis = [stack.enter_context(client(stage.ports[h]["api"])) for h in HOSTS]
            have_ended = stack.enter_context(downloads(cache.port, "download", 64))
            while not have_ended():
                for host, api in zip(HOSTS, apis, strict=True):
                    times[host].append(
                        timed(api, f"/api/v1/objects/web?from={host}")[0]
                    )
                time.sleep(0.002)
        tails = [statistics.quantiles(one, n=100)[98] for one in times.values()]
        percentiles[cache.name] = 1000 * max(tails)
    report(
        "lookups during 64 misses of 10 MB, p99 in ms at the slower host", percentiles
    )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (far, slow, memory, lookups)}
    if len(sys.argv) < 2 or not cases.keys() >= set(sys.argv[2:]):
        sys.exit(__doc__)
    for chosen in sys.argv[2:] or cases:
        with new_rig(Path(sys.argv[1])) as scratch:
            cases[chosen](scratch)
