#!/usr/bin/env python3
"""Drops the packets between two of three processes, and counts the DNS questions that fail at each.

It needs Linux with unshare and iproute2, and root or user namespaces.
"""

import argparse
import itertools
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from faults import CUT
from hosts import API, NAMES, PATIENCE, Client, Host, resolve, until, write_topology
from network import Links, Network, isolate

HOSTS = NAMES[:3]
LEAVES = ("london", "paris", "tokyo")
TREE = {
    "hosts": HOSTS,
    "partitions": 4,
    "children": {leaf: {"hosts": [host]} for leaf, host in zip(LEAVES, HOSTS)},
}
# A name is asked for too seldom to be answered from an earlier lookup. Every fourth has no address.
SERVICES = 60
QUESTIONS_A_SECOND = 20
CUTS: dict[str, Links] = {
    "both ways": {(1, 2): CUT, (2, 1): CUT},
    "one way": {(1, 2): CUT},
}


def addresses(service: int) -> list[str]:
    return [f"198.18.0.{service}"] if service % 4 else []


def register(host: Host, service: int) -> bool:
    path = f"/api/v1/objects/s{service}/addresses"
    bodies = [{"domain": LEAVES[service % 3], "address": a} for a in addresses(service)]
    return all(Client(host.ip, API).ask("PUT", path, b).status == 200 for b in bodies)


def is_answered(host: Host, service: int) -> bool:
    answer = resolve(host.ip, f"s{service}.service")
    if answer not in (None, addresses(service)):
        raise RuntimeError(f"{host.name} gives {answer} for s{service}")
    return answer is not None


def answers_all(hosts: list[Host]) -> bool:
    return all(is_answered(h, service) for h in hosts for service in range(SERVICES))


def names_broken_link(host: Host) -> bool:
    problems = host.status().get("problems", [])
    return any("is broken, so mail for it goes through `gamma`" in p for p in problems)


def measure(hosts: list[Host], seconds: float) -> str:
    """Asks at a steady rate, however long the answers take."""
    began = time.monotonic()
    with ThreadPoolExecutor(400) as pool:
        asked = []
        for number in itertools.count():
            if (at := time.monotonic() - began) >= seconds:
                break
            for host in hosts:
                asked.append((at, pool.submit(is_answered, host, number % SERVICES)))
            time.sleep(1 / QUESTIONS_A_SECOND)
    failed = [at for at, answered in asked if not answered.result()]
    last = f", the last asked {max(failed):.1f} s after the cut" if failed else ""
    return f"{len(failed)} of {len(asked)} questions failed{last}"


def run(program: Path, folder: Path, seconds: float) -> None:
    network = Network(len(HOSTS))
    write_topology(program, folder, len(HOSTS), {"tree": {"world": TREE}})
    hosts = [
        Host(["ip", "netns", "exec", f"host{number}", str(program)], folder, number)
        for number in (1, 2, 3)
    ]
    for service in range(SERVICES):
        until(f"s{service} is registered", partial(register, hosts[0], service))
    for name, cut in CUTS.items():
        until("every host answers", partial(answers_all, hosts))
        network.set(cut)
        print(f"{name}: {measure(hosts, seconds)}", flush=True)
        until("every host answers beside the cut", partial(answers_all, hosts))
        until("status names the link", partial(names_broken_link, hosts[0]))
        network.set({})
        until("the link is in use", lambda: not any(map(names_broken_link, hosts)))
    for host in hosts:
        host.kill()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path, help="the worldtree binary")
    parser.add_argument("seconds", type=float, help="for how long each cut is measured")
    options = parser.parse_args()
    isolate(len(CUTS) * options.seconds + 3 * PATIENCE)
    with tempfile.TemporaryDirectory(prefix="worldtree-link-") as folder:
        try:
            run(options.program.resolve(), Path(folder), options.seconds)
        except (TimeoutError, RuntimeError) as error:
            for log in sorted(Path(folder).glob("*.log")):
                print(f"--- {log.name}\n{log.read_text(errors='replace')}")
            sys.exit(f"FAILED: {error}")


if __name__ == "__main__":
    main()
