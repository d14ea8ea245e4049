"""Consul's health read and registration on three hosts, beside three servers of Consul."""

import json
from collections.abc import Iterable
from pathlib import Path

from addresses import SERVICES, ip, name, shuffled
from failover import NAMES, Cluster, Worldtree, call
from rig import (
    OK,
    ROUNDS,
    Process,
    Result,
    Rig,
    Target,
    free_port,
    median,
    request,
    wait_until,
)

SERVICES_OF_A_NODE = 10
# In one round.
REGISTRATIONS = 5000


def registration(number: int) -> object:
    node = number // SERVICES_OF_A_NODE
    check = {"CheckID": name(number), "Name": "up", "Status": "passing"}
    return {
        "Node": f"node-{node}",
        "Address": ip(node),
        "Service": {"ID": name(number), "Service": name(number), "Port": 80},
        "Check": check | {"ServiceID": name(number)},
    }


class Consul(Cluster):
    def start(self, name: str) -> Process:
        doors = {"http": self.api(name), "serf_lan": self.ports[name]["mesh"]}
        unused = dict.fromkeys(("dns", "serf_wan", "grpc"), -1)
        settings = {
            "server": True,
            "bootstrap_expect": len(NAMES),
            "node_name": name,
            "data_dir": f"consul-{name}",
            "bind_addr": "127.0.0.1",
            "ports": doors | unused | {"server": free_port()},
            "retry_join": [f"127.0.0.1:{own['mesh']}" for own in self.ports.values()],
            "retry_interval": "1s",
            "disable_update_check": True,
        }
        file = self.rig.write(f"{name}.json", json.dumps(settings))
        return self.rig.start("consul", "agent", f"-config-file={file}")

    def leads(self, port: int) -> bool:
        own = call(port, "GET", "/v1/agent/self")
        return bool(own) and own["Stats"]["consul"]["leader"] == "true"

    def write(self, port: int, number: int) -> bool:
        return bool(call(port, "PUT", "/v1/catalog/register", registration(number)))


def register(rig: Rig, numbers: Iterable[int]) -> Path:
    bodies = (json.dumps(registration(number)) for number in numbers)
    return rig.plan((request("PUT", "/v1/catalog/register", it), OK) for it in bodies)


def leader(name: str, cluster: Cluster, services: int) -> Target:
    """With that many services. The work of all three servers counts."""
    cluster.settle()
    wait_until(lambda: len(cluster.leaders()) == 1)
    port = cluster.api(cluster.leaders()[0])
    target = Target(name, port, list(cluster.processes.values()))
    cluster.rig.load(target, register(cluster.rig, range(services)))
    return target


def both(rig: Rig, services: int) -> list[Target]:
    clusters = {"worldtree": Worldtree(rig), "Consul": Consul(rig)}
    return [leader(name, cluster, services) for name, cluster in clusters.items()]


def health_reads(rig: Rig, scale: int, seconds: float) -> list[Result]:
    plan = rig.plan(
        (
            request("GET", f"/v1/health/service/{name(number)}?passing"),
            OK,
            f'"ServiceID":"{name(number)}"'.encode(),
        )
        for number in shuffled(SERVICES * scale)
    )
    targets = both(rig, SERVICES * scale)
    return rig.race([(target, plan) for target in targets], seconds)


def registrations(rig: Rig, scale: int, _seconds: float) -> list[Result]:
    count = SERVICES * scale
    targets, new = both(rig, count), shuffled(REGISTRATIONS * ROUNDS)
    plans = [
        register(rig, (count + number for number in new[turn::ROUNDS]))
        for turn in range(ROUNDS)
    ]
    rounds = [[rig.load(target, plan) for target in targets] for plan in plans]
    return [median(results) for results in zip(*rounds, strict=True)]
