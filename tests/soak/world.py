"""The soak's five hosts: their tree, their sites, and a namespace and a small disk for each."""

import subprocess
from pathlib import Path
from typing import Any

from hosts import NAMES, Host, write_topology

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
TTL = 2
POLICIES: dict[str, Any] = {
    **{name: name for name in ("validate", "invalidate", "push", "mirror", "adaptive")},
    "ttl": {"ttl": TTL},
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
            site: {
                "primary": primary,
                "root": f"{LEAVES[primary]['hosts'][0]}/root",
                "rules": [
                    {"path": f"/{n}/*", "policy": p} for n, p in POLICIES.items()
                ],
                # Less than the documents need, so that they are unloaded and evicted.
                "secondaries": {
                    leaf: {"disk": "3MiB", "loaded": 12}
                    for leaf in LEAVES
                    if leaf != primary
                },
            }
            for site, primary in PRIMARIES.items()
        },
    }


def start_all(program: Path, folder: Path) -> list[Host]:
    write_topology(program, folder, len(NAMES), topology())
    for name in NAMES:
        (folder / name).mkdir()
        mount = f"mount -t tmpfs -o size={DISK} none".split()
        subprocess.run([*mount, folder / name], check=True)
    return [
        Host(["ip", "netns", "exec", f"host{number}", str(program)], folder, number)
        for number in range(1, len(NAMES) + 1)
    ]


def remove(host: Host) -> None:
    host.kill()
    subprocess.run(["umount", host.disk], check=True)
