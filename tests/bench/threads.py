#!/usr/bin/env python3
"""Shows how inserts into several partitions spread over the actors' threads. Linux only.

Usage: tests/bench/threads.py target/release

It exits with 1 if one thread does more than 60% of their work.
"""

import json
import sys
from collections import Counter
from pathlib import Path

from addresses import LEAVES, OBJECTS, PARTITIONS, ip, leaf, name
from rig import OK, Process, Rig, Target, free_port, is_ready, new_rig, request

MOST = 0.6


def work_of_actors(process: Process) -> Counter[str]:
    """Nanoseconds on a core, by thread."""
    work, pid = Counter[str](), str(process.child.pid)
    for task in Path(f"/proc/{pid}/task").iterdir():
        thread = "main" if task.name == pid else (task / "comm").read_text().strip()
        if thread.startswith(("main", "arbiter-", "consensus")):
            work[thread] = int((task / "schedstat").read_text().split()[0])
    return work


def main(rig: Rig) -> bool:
    port, split = free_port(), {"partitions": PARTITIONS}
    tree = {"world": {**split, "children": dict.fromkeys(LEAVES, split)}}
    hosts = {"local": {"api": f"127.0.0.1:{port}"}}
    process = rig.worldtree({"hosts": hosts, "tree": tree})
    process.until(is_ready(port))

    def insert(number: int) -> tuple[bytes, bytes]:
        body = json.dumps({"domain": leaf(number), "address": f"{ip(number)}:80"})
        return request("PUT", f"/api/v1/objects/{name(number)}/addresses", body), OK

    before = work_of_actors(process)
    plan = rig.plan(map(insert, range(OBJECTS)))
    rig.load(Target("worldtree", port, [process]), plan)
    work = work_of_actors(process) - before
    for thread, time in work.most_common():
        print(f"{thread}: {time / work.total():.0%}")
    return max(work.values()) <= MOST * work.total()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with new_rig(Path(sys.argv[1])) as scratch:
        is_spread = main(scratch)
    sys.exit(0 if is_spread else 1)
