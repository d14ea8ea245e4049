#!/usr/bin/env python3
"""Measures what agents cost, and how fast services are listed. Linux only.

Usage: tests/bench/agents.py target/release [idle] [fleet] [listing]

`idle` needs nginx, and runs a client agent of Consul beside ours if `consul` is on the PATH.
"""

import asyncio
import json
import random
import shutil
import socket
import statistics
import sys
import time
from http.client import parse_headers
from pathlib import Path

from addresses import LEAVES, insert_all, ip, leaf
from rig import Process, Rig, fetch, free_port, is_ready, new_rig, request

CHECKS = 20
AGENTS, SERVICES_EACH = 2000, 5
OBJECTS = 100_000
# As in src/agent/uplink.rs.
HEARTBEAT, REPORT_EVERY = 2.5, 120
WARM_UP, SECONDS = 30, 120
ADDRESS = "192.0.2.1"


def start_host(rig: Rig) -> tuple[Process, int]:
    port = free_port()
    tree: object = {"world": {"children": {name: {} for name in LEAVES}}}
    host = rig.worldtree({"hosts": {"a": {"api": f"127.0.0.1:{port}"}}, "tree": tree})
    host.until(is_ready(port))
    return host, port


def define(rig: Rig, count: int, port: int) -> Path:
    """A folder of services, each with an HTTP check of this port."""
    check = {"http": f"http://127.0.0.1:{port}/", "interval": "10s"}
    services = [{"name": f"s{n}", "port": 1 + n, "check": check} for n in range(count)]
    (rig.folder / "services").mkdir()
    return rig.write("services/all.json", json.dumps({"services": services})).parent


def start_agent(rig: Rig, server: int, folder: Path) -> tuple[Process, int]:
    port = free_port()
    options = f"--server=127.0.0.1:{server} --in={LEAVES[0]} --address={ADDRESS} --name=m --api=127.0.0.1:{port} --dns=127.0.0.1:{free_port()}"
    program = rig.release / "worldtree"
    return rig.start(program, "agent", "--config-dir", folder, *options.split()), port


def start_consul(rig: Rig, folder: Path) -> tuple[Process, int]:
    """A client agent, and a server for it to join."""

    def start(name: str, ports: dict[str, int], *options: str) -> Process:
        unused = dict.fromkeys(("dns", "serf_wan", "grpc"), -1)
        settings = {"ports": ports | unused, "disable_update_check": True}
        file = rig.write(f"{name}.json", json.dumps(settings))
        own = f"-node={name} -data-dir={name} -bind=127.0.0.1 -config-file={file}"
        return rig.start("consul", "agent", *own.split(), *options)

    server, client = (
        {door: free_port() for door in ("http", "serf_lan", "server")} for _ in range(2)
    )
    start("server", server, "-server", "-bootstrap")
    join = f"-retry-join=127.0.0.1:{server['serf_lan']}"
    options = join, "-retry-interval=1s", f"-config-dir={folder}"
    return start("client", client, *options), client["http"]


def count_passing(port: int) -> int:
    status, body = fetch(port, "/v1/health/state/passing")
    return sum(1 for c in json.loads(body) if c["ServiceID"]) if status == 200 else 0


def idle(rig: Rig) -> None:
    (_, server), target = start_host(rig), free_port()
    site = f"access_log off; server {{ listen 127.0.0.1:{target}; return 200; }}"
    text = f"daemon off; pid nginx.pid; events {{}} http {{ {site} }}"
    rig.start(
        "nginx", "-p", rig.folder, "-e", "stderr", "-c", rig.write("nginx.conf", text)
    )
    folder = define(rig, CHECKS, target)
    agents = {"worldtree": start_agent(rig, server, folder)}
    if shutil.which("consul"):
        agents["Consul"] = start_consul(rig, folder)
    time.sleep(WARM_UP)
    before = {name: process.cpu() for name, (process, _) in agents.items()}
    time.sleep(SECONDS)
    for name, (process, port) in agents.items():
        share, memory = (
            (process.cpu() - before[name]) / SECONDS,
            process.memory("VmRSS"),
        )
        if count_passing(port) != CHECKS:
            sys.exit(f"not all checks pass under {name}")
        print(f"{name}, {CHECKS} checks: {memory:.1f} MiB, {share:.3%} of a core")


def real_report(rig: Rig, passing_port: int) -> str:
    """What a real agent sends, so that the simulated ones send the same."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        folder = define(rig, SERVICES_EACH, passing_port)
        agent, _ = start_agent(rig, server.getsockname()[1], folder)
        with server.accept()[0] as connection, connection.makefile("rb") as stream:
            stream.readline()
            body = stream.read(int(parse_headers(stream)["content-length"]))
    agent.stop()
    return body.decode()


async def simulate(number: int, port: int, report: str) -> None:
    await asyncio.sleep(WARM_UP / 2 * number / AGENTS)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)

    async def send(method: str, tail: str, body: str) -> bytes:
        writer.write(request(method, f"/api/v1/agents/m{number}{tail}", body))
        head = await reader.readuntil(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 20"), head
        length = head.partition(b"content-length: ")[2].split(b"\r")[0]
        return await reader.readexactly(int(length or 0))

    while True:
        receipt = json.loads(await send("PUT", "", report.replace(ADDRESS, ip(number))))
        assert not receipt["refused"], receipt
        for _ in range(int(random.uniform(0.5, 1) * REPORT_EVERY / HEARTBEAT)):
            await asyncio.sleep(HEARTBEAT)
            await send("POST", "/heartbeat", json.dumps(receipt["heartbeat"]))


def fleet(rig: Rig) -> None:
    host, port = start_host(rig)
    report = real_report(rig, port)

    async def run() -> None:
        async with asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(simulate(n, port, report)) for n in range(AGENTS)
            ]
            await asyncio.sleep(WARM_UP)
            before = host.cpu()
            await asyncio.sleep(SECONDS)
            share, memory = (host.cpu() - before) / SECONDS, host.memory("VmRSS")
            machines = json.loads(fetch(port, "/api/v1/machines")[1])["machines"]
            if sum(one["passing"] for one in machines) != AGENTS * SERVICES_EACH:
                sys.exit("not all services pass")
            print(
                f"a host with {AGENTS} agents: {memory:.0f} MiB, {share:.1%} of a core"
            )
            for task in tasks:
                task.cancel()

    asyncio.run(run())


def listing(rig: Rig) -> None:
    _, port = start_host(rig)
    insert_all(port, OBJECTS, leaf)
    for query, expected in [("", 100), ("search=t-9999", 11), ("health=failing", 0)]:
        times = []
        for _ in range(9):
            began = time.monotonic()
            body = fetch(port, f"/api/v1/objects?{query}")[1]
            times.append(1000 * (time.monotonic() - began))
            assert len(json.loads(body)["objects"]) == expected
        middle = statistics.median(times)
        print(
            f"first page of {OBJECTS:,} objects {query}: {middle:.1f} ms, at most {max(times):.1f}"
        )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (idle, fleet, listing)}
    if len(sys.argv) < 2 or not cases.keys() >= set(sys.argv[2:]):
        sys.exit(__doc__)
    for chosen in sys.argv[2:] or cases:
        with new_rig(Path(sys.argv[1])) as scratch:
            cases[chosen](scratch)
