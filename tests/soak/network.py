"""Gives each host a network namespace, joined to the others by a switch that can misbehave.

Not every kernel has netem, so hosts reach each other through TUN devices, and a process here
carries their IP packets. Clients use a veth to each host, which no fault touches.
"""

import fcntl
import heapq
import itertools
import multiprocessing
import os
import random
import select
import signal
import struct
import subprocess
import sys
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection

INSIDE = "WORLDTREE_SOAK_INSIDE"
CLIENT = "10.77.1.1"
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
# Few large packets spare the switch.
MTU = 16_000


def isolate(seconds: float) -> None:
    """Starts this program again with a network, mounts and process ids of its own, for at most so long.

    However it then ends, the kernel takes its processes, namespaces and disks with it.
    """
    if os.environ.get(INSIDE) and os.getpid() == 1:
        # The first process of a namespace gets only the signals that it handles.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.alarm(int(seconds))
        run("mount -t tmpfs -o size=1m none /run", "ip link set lo up")
        return
    unshare = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
    if os.geteuid() != 0:
        unshare.append("--map-root-user")
    path = os.environ["PATH"] + ":/usr/sbin:/sbin"
    environment = os.environ | {INSIDE: "1", "PATH": path}
    os.execvpe("unshare", [*unshare, sys.executable, "-B", *sys.argv], environment)


def run(*commands: str) -> None:
    for command in commands:
        subprocess.run(command.split(), check=True)


def address(number: int) -> str:
    return f"10.77.0.{number}"


@dataclass(frozen=True)
class Link:
    """One direction between two hosts. A cut loses everything."""

    delay: float = 0.0
    loss: float = 0.0


# By the numbers of sender and receiver. A link that is not listed is perfect.
Links = dict[tuple[int, int], Link]


def switch(ports: dict[int, int], orders: Connection) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    links: Links = {}
    due: list[tuple[float, int, int, bytes]] = []
    arrivals = itertools.count()
    numbers = {port: number for number, port in ports.items()}
    while True:
        wait = max(0.0, due[0][0] - time.monotonic()) if due else None
        for port in select.select([*numbers, orders.fileno()], [], [], wait)[0]:
            if port not in numbers:
                links = orders.recv()
                continue
            packet = os.read(port, MTU)
            is_ipv4, receiver = packet[0] >> 4 == 4, packet[19]
            link = links.get((numbers[port], receiver), Link())
            if is_ipv4 and receiver in ports and random.random() >= link.loss:
                when = time.monotonic() + link.delay
                heapq.heappush(due, (when, next(arrivals), ports[receiver], packet))
        while due and due[0][0] <= time.monotonic():
            os.write(*heapq.heappop(due)[2:])


class Network:
    """The namespaces `host1` and up. Make it before any thread, since it forks."""

    def __init__(self, hosts: int) -> None:
        ports = {number: self.attach(number) for number in range(1, hosts + 1)}
        orders, self.orders = multiprocessing.Pipe(duplex=False)
        forking = multiprocessing.get_context("fork")
        forking.Process(target=switch, args=(ports, orders), daemon=True).start()

    @staticmethod
    def attach(number: int) -> int:
        name = f"host{number}"
        port = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(
            port, TUNSETIFF, struct.pack("16sH22x", b"mesh", IFF_TUN | IFF_NO_PI)
        )
        run(
            f"ip netns add {name}",
            f"ip link set mesh netns {name}",
            f"ip link add {name} type veth peer name clients netns {name}",
            f"ip address add {CLIENT} peer {address(number)} dev {name}",
            f"ip link set {name} up",
            f"ip -n {name} address add {address(number)}/24 dev mesh",
            f"ip -n {name} address add {address(number)} peer {CLIENT} dev clients",
            f"ip -n {name} link set mesh mtu {MTU} up",
            f"ip -n {name} link set clients up",
            f"ip -n {name} link set lo up",
        )
        return port

    def set(self, links: Links) -> None:
        self.orders.send(links)
