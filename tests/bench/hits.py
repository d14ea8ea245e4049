"""Cache hits at a secondary, beside nginx, Varnish, Apache and Caddy."""

import random
import subprocess
from dataclasses import replace
from functools import partial
from pathlib import Path

import peers
from rig import OK, Result, Rig, Target, fetch, free_port, is_ready, listeners, request

SITE = "bench.test"
LEAVES = ("london", "paris")


def secondary(rig: Rig, https: int | None = None) -> Target:
    """Its primary is another process, whose work on the merged log is counted too."""
    ports = {
        leaf: {door: free_port() for door in ("api", "mesh", "web")} for leaf in LEAVES
    }
    hosts = listeners(ports)
    if https:
        hosts["paris"]["web"] = {
            "listen": [hosts["paris"]["web"]],
            "https": [f"127.0.0.1:{https}"],
        }
    secondaries = {"paris": {"disk": "20GiB"}}
    site = {"primary": "london", "root": "site", "secondaries": secondaries}
    tls = {"tls": {"cert": "site.crt", "key": "site.key"}} if https else {}
    topology = {
        "hosts": hosts,
        "tree": {"world": {"children": {leaf: {"hosts": [leaf]} for leaf in LEAVES}}},
        "sites": {SITE: site | tls},
    }
    processes = [rig.worldtree(topology, "--host", leaf) for leaf in LEAVES]
    for process, doors in zip(processes, ports.values(), strict=True):
        process.until(is_ready(doors["api"]))
    processes[1].until(lambda: fetch(ports["paris"]["web"], "/0")[0] in (200, 308))
    return Target("worldtree", https or ports["paris"]["web"], processes)


def write_site(rig: Rig, size: int, count: int) -> tuple[Path, dict[str, bytes]]:
    """The folder, and what the body for each path must end with: all of it, unless the files are very many."""
    root, rng, ends = rig.folder / "site", random.Random(1), {}
    root.mkdir()
    for number in range(count):
        body = rng.randbytes(size)
        (root / str(number)).write_bytes(body)
        ends[f"/{number}"] = body if size * count < 100 << 20 else body[-256:]
    return root, ends


def hits(
    size: int, documents: int, rig: Rig, scale: int, seconds: float
) -> list[Result]:
    root, bodies = write_site(rig, size, documents * scale)
    origin = peers.origin(rig, root)
    marks = [(secondary(rig), b"; hit"), (peers.nginx(rig, origin), b": HIT")]
    if size <= 4096:
        marks += [(peers.varnish(rig, origin), b": HIT"), (peers.apache(rig, root), OK)]
    entrants = []
    for target, mark in marks:
        steps = [
            (request("GET", path, host=SITE), OK, body) for path, body in bodies.items()
        ]
        rig.load(target, rig.plan(steps))
        rig.load(target, rig.plan(steps), 1, "cycle")
        drawn = random.Random(1).choices(steps, k=4 * len(steps))
        entrants.append((target, rig.plan((*step, mark) for step in drawn)))
    return rig.race(entrants, seconds)


def certify(rig: Rig) -> None:
    """Makes `ca.crt`, and from it `site.crt` with `site.key`."""
    new = (
        "openssl req -x509 -nodes -days 30 -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    )
    for rest in (
        "-subj /CN=ca -keyout ca.key -out ca.crt",
        (
            f"-subj /CN={SITE} -keyout site.key -out site.crt -CA ca.crt -CAkey ca.key"
            f" -addext subjectAltName=DNS:{SITE} -addext basicConstraints=CA:FALSE"
        ),
    ):
        command = f"{new} {rest}".split()
        subprocess.run(command, cwd=rig.folder, check=True, capture_output=True)


def over_http2(rig: Rig, scale: int, seconds: float) -> list[Result]:
    root, bodies = write_site(rig, 4 << 10, 500 * scale)
    certify(rig)
    steps = [
        (f"https://{SITE}{path}".encode(), b"HTTP/2 200", body)
        for path, body in bodies.items()
    ]
    entrants = []
    for server, mark in [
        (secondary(rig, free_port()), b"; hit"),
        (peers.nginx(rig, peers.origin(rig, root), tls=True), b": HIT"),
        (peers.caddy(rig, root), b"Caddy"),
    ]:
        target = replace(server, protocol="h2")
        rig.load(target, rig.plan(steps))
        rig.load(target, rig.plan(steps), 1, "cycle")
        entrants.append((target, rig.plan((*step, mark) for step in steps)))
    return rig.race(entrants, seconds)


small = partial(hits, 4 << 10, 500)
medium = partial(hits, 64 << 10, 50)
large = partial(hits, 1 << 20, 5)
on_disk = partial(hits, 100_000, 10_000)
