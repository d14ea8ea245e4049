"""Lookups, inserts and DNS answers, beside Redis, etcd and gdnsd."""

import base64
import json
import random
import socket
import struct
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import peers
from rig import (
    OK,
    ROUNDS,
    Result,
    Rig,
    Step,
    Target,
    fetch,
    free_port,
    is_ready,
    listeners,
    median,
    request,
)

OBJECTS = 100_000
SERVICES = 1000
ZONE = "worldtree.internal"
# Each leaf has its share of the objects, and looks up those of the next one.
LEAVES = ("london", "paris", "tokyo", "osaka")
PARTITIONS = 4
# Inserts in one round: as many as each server does in a few seconds.
INSERTS = {"worldtree": 60_000, "etcd": 12_000}


def name(number: int) -> str:
    return f"object-{number}"


def ip(number: int) -> str:
    return f"10.{number >> 16}.{number >> 8 & 255}.{number & 255}"


def leaf(number: int) -> str:
    return LEAVES[number % len(LEAVES)]


def shuffled(count: int) -> list[int]:
    return random.Random(1).sample(range(count), count)


def batches(count: int, size: int) -> Iterator[range]:
    return (range(at, min(at + size, count)) for at in range(0, count, size))


def insert_all(port: int, count: int, leaf_of: Callable[[int], str]) -> None:
    for numbers in batches(count, 10_000):
        lines = (
            {
                "op": "insert",
                "handle": name(n),
                "domain": leaf_of(n),
                "address": f"{ip(n)}:80",
            }
            for n in numbers
        )
        results = fetch(port, "/api/v1/batch", "\n".join(map(json.dumps, lines)))[1]
        if results.count(b'"status":200') != len(numbers):
            sys.exit(f"an insert failed: {results[-300:]!r}")


def worldtree(rig: Rig, count: int, split: bool = False) -> tuple[Target, Target]:
    """The API and the DNS of a tree with `count` objects. `split` puts every other leaf on a second host."""
    names = ("here", "there") if split else ("here",)
    ports = {
        host: {door: free_port() for door in ("api", "mesh", "dns")} for host in names
    }
    # A partition's cache holds 100,000 objects unless that is set.
    partitions = PARTITIONS if count > len(LEAVES) * 100_000 else 1

    def region(leaves: Iterable[str]) -> object:
        hosts = zip(leaves, (names[0], names[-1]), strict=True)
        return {
            "children": {c: {"hosts": [h], "partitions": partitions} for c, h in hosts}
        }

    topology = {
        "hosts": listeners(ports),
        "tree": {
            "world": {
                "children": {"europe": region(LEAVES[:2]), "asia": region(LEAVES[2:])}
            }
        },
    }
    processes = [rig.worldtree(topology, *["--host", host] * split) for host in names]
    for process, doors in zip(processes, ports.values(), strict=True):
        process.until(is_ready(doors["api"]))
    api = Target("worldtree", ports["here"]["api"], processes)
    insert_all(api.port, count, leaf)
    return api, Target("worldtree", ports["here"]["dns"], processes, "dns")


def two_node_lookups(rig: Rig, api: Target, numbers: list[int]) -> Path:
    """After a first lookup the client's leaf has a reference, and goes straight to the object's.

    A reference to a new address lasts a minute, which is too short to go round a million objects.
    """

    def lookup(number: int, more: str = "") -> Step:
        target = f"/api/v1/objects/{name(number)}?from={leaf(number - 1)}{more}"
        return request("GET", target), OK, f'"{ip(number)}:80"'.encode()

    def traced(number: int) -> Step:
        paths = [
            f"world/{'europe' if leaf(n) in LEAVES[:2] else 'asia'}/{leaf(n)}"
            for n in (number - 1, number)
        ]
        visited = json.dumps(paths, separators=(",", ":"))
        return *lookup(number, "&trace=true"), f'"visited":{visited}'.encode()

    plan = rig.plan(map(lookup, numbers))
    rig.load(api, plan)
    rig.load(api, rig.plan(map(traced, numbers[:5000])))
    return plan


def encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def pair(number: int) -> dict[str, str]:
    return {"key": encoded(name(number)), "value": encoded(f"{ip(number)}:80")}


def etcd(rig: Rig, count: int) -> Target:
    def transaction(numbers: range) -> Step:
        puts = {"success": [{"request_put": pair(number)} for number in numbers]}
        return request("POST", "/v3/kv/txn", json.dumps(puts)), b'"succeeded":true'

    target = peers.etcd(rig)
    rig.load(target, rig.plan(map(transaction, batches(count, 128))), connections=4)
    return target


def command(*words: str) -> bytes:
    return (
        f"*{len(words)}\r\n" + "".join(f"${len(w)}\r\n{w}\r\n" for w in words)
    ).encode()


def lookups(rig: Rig, scale: int, seconds: float) -> list[Result]:
    def store(numbers: range) -> Step:
        words = (word for n in numbers for word in (name(n), f"{ip(n)}:80"))
        return command("MSET", *words), b"+OK"

    def read(number: int) -> Step:
        key, value = pair(number).values()
        return request("POST", "/v3/kv/range", json.dumps({"key": key})), value.encode()

    count = OBJECTS * scale
    numbers = shuffled(count)[:OBJECTS]
    (api, _), redis = worldtree(rig, count), peers.redis(rig)
    rig.load(redis, rig.plan(map(store, batches(count, 1000))), connections=2)
    gets = ((command("GET", name(n)), f"{ip(n)}:80".encode()) for n in numbers)
    others = [(redis, rig.plan(gets))]
    if scale == 1:
        others.append((etcd(rig, count), rig.plan(map(read, numbers))))
    return rig.race([(api, two_node_lookups(rig, api, numbers)), *others], seconds)


def remote_lookups(rig: Rig, scale: int, seconds: float) -> list[Result]:
    """The client's leaf is on the host that is asked, and the object's on another."""
    count = OBJECTS * scale
    numbers = [number for number in shuffled(count)[:OBJECTS] if number % 2]
    api, _ = worldtree(rig, count, split=True)
    return rig.race([(api, two_node_lookups(rig, api, numbers))], seconds)


def inserts(rig: Rig, scale: int, _seconds: float) -> list[Result]:
    def insert(number: int) -> Step:
        body = json.dumps({"domain": leaf(number), "address": f"{ip(number)}:80"})
        return request("PUT", f"/api/v1/objects/{name(number)}/addresses", body), OK

    def put(number: int) -> Step:
        return request("POST", "/v3/kv/put", json.dumps(pair(number))), OK, b"revision"

    count, results = OBJECTS * scale, []
    for target, make in [(worldtree(rig, count)[0], insert), (etcd(rig, count), put)]:
        each = INSERTS[target.name]
        new = [count + number for number in shuffled(each * ROUNDS)]
        plans = [rig.plan(map(make, new[turn::ROUNDS])) for turn in range(ROUNDS)]
        results.append(median([rig.load(target, plan) for plan in plans]))
    return results


def answers(names: int, rig: Rig, scale: int, seconds: float) -> list[Result]:
    def question(number: int) -> Step:
        labels = f"{name(number)}.service.{ZONE}.".encode().split(b".")
        asked = b"".join(bytes([len(label)]) + label for label in labels) + b"\0\1\0\1"
        header = struct.pack(">6H", number & 0xFFFF, 0, 1, 0, 0, 0)
        return header + asked, asked, b"\0\4" + socket.inet_aton(ip(number))

    count = names * scale
    records = {f"{name(number)}.service": ip(number) for number in range(count)}
    targets = [worldtree(rig, count)[1], peers.gdnsd(rig, ZONE, records)]
    plan = rig.plan(map(question, shuffled(count)))
    for target in targets:
        rig.load(target, plan, seconds, "cycle")
    return rig.race([(target, plan) for target in targets], seconds)


def idle(rig: Rig, tree: Path, seconds: float) -> float:
    """The share of a core that a tree uses with nothing to do."""
    port = free_port()
    arguments = ["--api", f"127.0.0.1:{port}", "--data", str(rig.folder / "data")]
    process = rig.start(rig.release / "worldtree", "run", tree, *arguments)
    process.until(is_ready(port))
    time.sleep(2)
    before = process.cpu()
    time.sleep(seconds)
    return (process.cpu() - before) / seconds
