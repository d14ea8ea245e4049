"""Requests that reach an origin through one server: misses, and those that no cache may keep."""

from pathlib import Path

import peers
from hits import SITE, write_site
from rig import (
    OK,
    ROUNDS,
    Result,
    Rig,
    Target,
    free_port,
    is_ready,
    listeners,
    median,
    request,
)

SIZE = 4 << 10
# In one round.
MISSES = 10_000


def worldtree(rig: Rig, origin: int) -> Target:
    doors = {door: free_port() for door in ("api", "web")}
    topology = {
        "hosts": listeners({"local": doors}),
        "tree": {"world": {"children": {"london": {}}}},
        "sites": {SITE: {"primary": "london", "origin": f"http://127.0.0.1:{origin}"}},
    }
    process = rig.worldtree(topology)
    process.until(is_ready(doors["api"]))
    return Target("worldtree", doors["web"], [process])


def misses(rig: Rig, scale: int, _seconds: float) -> list[Result]:
    """Each request has a new URL. The cache holds one round's worth for each multiple of the data beforehand."""
    root, bodies = write_site(rig, SIZE, 1)
    origin = peers.origin(rig, root)

    def plan(turn: int, mark: bytes) -> Path:
        urls = (f"/0?{turn}-{number}" for number in range(MISSES))
        return rig.plan(
            (request("GET", url, host=SITE), OK, mark, bodies["/0"]) for url in urls
        )

    def take_turn(turn: int) -> list[Result]:
        return [rig.load(target, plan(turn, mark)) for target, mark in marks]

    marks = [(worldtree(rig, origin), b"; stored"), (peers.nginx(rig, origin), b"MISS")]
    rounds = [take_turn(turn) for turn in range(scale + ROUNDS)][scale:]
    return [median(results) for results in zip(*rounds, strict=True)]


def passed(rig: Rig, scale: int, seconds: float) -> list[Result]:
    root, bodies = write_site(rig, SIZE, 500 * scale)
    origin = peers.origin(rig, root, "no-store")
    plan = rig.plan(
        (request("GET", path, host=SITE), OK, body) for path, body in bodies.items()
    )
    targets = [
        worldtree(rig, origin),
        peers.nginx(rig, origin, caches=False),
        peers.haproxy(rig, origin),
    ]
    for target in targets:
        rig.load(target, plan)
    return rig.race([(target, plan) for target in targets], seconds)
