"""The soak's five hosts, each with a namespace, a small disk and an agent, and their peer."""

import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

from hosts import API, MESH, NAMES, PEER, WEB, Host, Program, write_topology
from network import CLIENT, address

DISK = "256m"
# A leaf's first host runs its web servers, so each host has one of each site.
LEAVES: dict[str, dict[str, Any]] = {
    "london": {"hosts": ["alpha", "beta", "gamma"], "copies": 3},
    "paris": {"hosts": ["beta", "gamma", "delta"], "copies": 3, "partitions": 2},
    "tokyo": {"hosts": ["gamma", "delta", "epsilon", "alpha", "beta"], "copies": 5},
    "delhi": {"hosts": ["delta"]},
    "lima": {"hosts": ["epsilon", "alpha", "delta"], "copies": 3},
}
PLACES = [(51.5, -0.1), (48.9, 2.4), (35.7, 139.7), (28.6, 77.2), (-12.0, -77.0)]
PRIMARIES = {"one.test": "london", "two.test": "tokyo"}
STANDBYS = {"one.test": "paris", "two.test": "london"}
# The site that the peer serves too, and the name under which it does.
TRADED, TRADED_AS = "one.test", "one.peer.test"
PEER_NUMBER = len(NAMES) + 1
# The site whose origin is the service `app`.
APPLICATION = "app.test"
# The agent of host N has this port and N, on the clients' loopback.
AGENT_PORTS = 8500
TTL = 2
POLICIES: dict[str, Any] = {
    **{name: name for name in ("validate", "invalidate", "push", "mirror", "adaptive")},
    "ttl": {"ttl": TTL},
}


def folder_site(site: str, primary: str) -> dict[str, Any]:
    # Less than the documents need, so that they are unloaded and evicted.
    pool = {"disk": "3MiB", "loaded": 12}
    own = {
        leaf: pool | {"standby": leaf == STANDBYS[site]}
        for leaf in LEAVES
        if leaf != primary
    }
    traded = {f"{PEER}/lima": pool | {"url": f"http://{TRADED_AS}:{WEB}"}}
    return {
        "primary": primary,
        "root": f"{LEAVES[primary]['hosts'][0]}/root",
        "rules": [{"path": f"/{n}/*", "policy": p} for n, p in POLICIES.items()],
        "secondaries": own | traded if site == TRADED else own,
    }


def topology() -> dict[str, Any]:
    leaves = {n: leaf | {"at": at} for (n, leaf), at in zip(LEAVES.items(), PLACES)}
    regions = {
        "europe": ["london", "paris"],
        "asia": ["tokyo", "delhi"],
        "america": ["lima"],
    }
    return {
        "tree": {
            "world": {
                "hosts": NAMES,
                "partitions": 4,
                "mobility": {"settle_after": "20s"},
                "children": {
                    region: {"children": {name: leaves[name] for name in names}}
                    for region, names in regions.items()
                },
            }
        },
        "sites": {
            **{site: folder_site(site, leaf) for site, leaf in PRIMARIES.items()},
            APPLICATION: {
                "primary": "tokyo",
                "origin": {"service": "app"},
                "secondaries": {leaf: {} for leaf in LEAVES if leaf != "tokyo"},
            },
        },
        "outbound": {"allow": [f"{CLIENT}/32"]},
        "peers": {
            PEER: {
                "mesh": [f"{address(PEER_NUMBER)}:{MESH}"],
                "ca": "peer/certs/ca.crt",
            }
        },
    }


def write_peer(program: Path, folder: Path) -> None:
    doors = {"api": API, "web": WEB, "mesh": MESH}
    listeners = {door: f"{address(PEER_NUMBER)}:{port}" for door, port in doors.items()}
    owner = {
        "mesh": [f"{address(1)}:{MESH}"],
        "ca": "owner.crt",
        "grant": {"lima": "10MiB"},
        "sites": [TRADED, TRADED_AS],
    }
    own = {
        "version": 1,
        "hosts": {PEER: listeners},
        "security": {"mesh": "certs", "tokens": "none"},
        "tree": {"world": {"children": {"lima": {}}}},
        "peers": {"owner": owner},
    }
    folder.mkdir()
    (folder / "topology.yaml").write_text(json.dumps(own, indent=1))
    subprocess.run([program, "certs"], cwd=folder, check=True, capture_output=True)


def start_all(program: Path, folder: Path) -> tuple[list[Host], Host]:
    """The hosts, and the peer's."""

    def start(number: int, home: Path) -> Host:
        inside = ["ip", "netns", "exec", f"host{number}"]
        return Host([*inside, str(program)], home, number)

    write_peer(program, folder / "peer")
    write_topology(program, folder, len(NAMES), topology())
    shutil.copy(folder / "certs/ca.crt", folder / "peer/owner.crt")
    for name in NAMES:
        (folder / name).mkdir()
        mount = f"mount -t tmpfs -o size={DISK} none".split()
        subprocess.run([*mount, folder / name], check=True)
    hosts = [start(number, folder) for number in range(1, len(NAMES) + 1)]
    return hosts, start(PEER_NUMBER, folder / "peer")


def start_agent(program: Path, host: Host) -> Program:
    """It is in that host's first leaf, and knows every host, beginning with that one."""
    name, number = f"agent-{host.number}", host.number
    numbers = ((number - 1 + step) % len(NAMES) + 1 for step in range(len(NAMES)))
    options = [
        *(f"--server=http://{address(other)}:{API}" for other in numbers),
        f"--in={list(LEAVES)[number - 1]}",
        f"--name={name}",
        f"--data={name}",
        f"--address={CLIENT}",
        f"--api=127.0.0.1:{AGENT_PORTS + number}",
        f"--dns=127.0.0.1:{AGENT_PORTS + 100 + number}",
    ]
    return Program(name, [str(program), "agent", *options], host.folder)


def remove(host: Host) -> None:
    host.kill()
    subprocess.run(["umount", host.disk], check=True)
