"""Cache hits at a secondary, beside nginx, Varnish and Apache."""

import random
from functools import partial

import peers
from rig import OK, Result, Rig, Target, fetch, free_port, is_ready, listeners, request

SITE = "bench.test"
LEAVES = ("london", "paris")


def secondary(rig: Rig) -> Target:
    """Its primary is another process, whose work on the merged log is counted too."""
    ports = {
        leaf: {door: free_port() for door in ("api", "mesh", "web")} for leaf in LEAVES
    }
    topology = {
        "hosts": listeners(ports),
        "tree": {"world": {"children": {leaf: {"hosts": [leaf]} for leaf in LEAVES}}},
        "sites": {
            SITE: {"primary": "london", "root": "site", "secondaries": {"paris": {}}}
        },
    }
    processes = [rig.worldtree(topology, "--host", leaf) for leaf in LEAVES]
    for process, doors in zip(processes, ports.values(), strict=True):
        process.until(is_ready(doors["api"]))
    processes[1].until(lambda: fetch(ports["paris"]["web"], "/0")[0] == 200)
    return Target("worldtree", ports["paris"]["web"], processes)


def hits(
    size: int, documents: int, rig: Rig, scale: int, seconds: float
) -> list[Result]:
    root, rng = rig.folder / "site", random.Random(1)
    root.mkdir()
    bodies = {f"/{number}": rng.randbytes(size) for number in range(documents * scale)}
    for path, body in bodies.items():
        (root / path[1:]).write_bytes(body)
    origin = free_port()
    marks = [(secondary(rig), b"; hit"), (peers.nginx(rig, root, origin), b": HIT")]
    if size <= 4096:
        marks += [(peers.varnish(rig, origin), b": HIT"), (peers.apache(rig, root), OK)]
    entrants = []
    for target, mark in marks:
        steps = [
            (request("GET", path, host=SITE), OK, body) for path, body in bodies.items()
        ]
        rig.load(target, rig.plan(steps))
        rig.load(target, rig.plan(steps), 1, "cycle")
        entrants.append((target, rig.plan((*step, mark) for step in steps)))
    return rig.race(entrants, seconds)


small = partial(hits, 4 << 10, 500)
medium = partial(hits, 64 << 10, 50)
large = partial(hits, 1 << 20, 5)
