"""Runs the processes, and speaks HTTP to them."""

import http.client
import json
import os
import socket
import struct
import subprocess
import threading
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from network import address

NAMES = ("alpha", "beta", "gamma", "delta", "epsilon")
# The one host of another cluster.
PEER = "zeta"
API, WEB, DNS, MESH = 7400, 7480, 7453, 7447
# How long a host may take over what it should do at once. Only a failing run waits it out.
PATIENCE = 120


@dataclass
class Answer:
    # 0 if none came whole; -1 if the request was never sent.
    status: int
    body: bytes = b""
    cache_status: str = ""


class Client:
    """One connection to one listener, made anew after a failure."""

    def __init__(self, ip: str, port: int, timeout: float = 12) -> None:
        self.connection = http.client.HTTPConnection(ip, port, timeout=timeout)

    def ask(
        self, method: str, path: str, body: object = None, host: str = "localhost"
    ) -> Answer:
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        failure = -1
        try:
            if self.connection.sock is None:
                self.connection.connect()
            failure = 0
            self.connection.request(method, path, data, {"Host": host})
            response = self.connection.getresponse()
            return Answer(
                response.status, response.read(), response.getheader("Cache-Status", "")
            )
        except (OSError, http.client.HTTPException):
            self.connection.close()
            return Answer(failure)


def resolve(ip: str, name: str) -> list[str] | None:
    """The IPv4 addresses of a name in the zone: none if it does not exist, and `None` if the question fails."""
    labels = [*name.split("."), "worldtree", "internal", ""]
    encoded = b"".join(bytes([len(label)]) + label.encode() for label in labels)
    question = struct.pack("!6H", 1, 0, 1, 0, 0, 0) + encoded + struct.pack("!2H", 1, 1)
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(5)
        try:
            udp.connect((ip, DNS))
            udp.send(question)
            reply = udp.recv(512)
        except OSError:
            return None
    is_nxdomain, count = reply[3] & 15 == 3, reply[7]
    # An A record whose owner is a pointer takes 16 bytes, and ends with its address.
    ips = [reply[len(question) + 16 * n + 12 :][:4] for n in range(count)]
    return [socket.inet_ntoa(ip) for ip in ips] if ips or is_nxdomain else None


class Program:
    """A process that may be killed and started again."""

    def __init__(self, name: str, command: list[str], folder: Path) -> None:
        self.name, self.command, self.folder = name, command, folder
        self.log = folder / f"{name}.log"
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                self.command, cwd=self.folder, stdout=log, stderr=log
            )

    def kill(self) -> None:
        if self.process.poll() is not None:
            raise RuntimeError(
                f"{self.name} had ended by itself: {self.process.returncode}"
            )
        self.process.kill()
        self.process.wait()

    def usage(self) -> tuple[float, int] | None:
        """Its resident MiB, without the program's file, and its open descriptors."""
        process = Path(f"/proc/{self.process.pid}")
        try:
            kib = (process / "status").read_text().split("RssAnon:")[1].split()[0]
            return int(kib) / 1024, len(os.listdir(process / "fd"))
        except (OSError, IndexError):
            return None


class Host(Program):
    def __init__(self, command: list[str], folder: Path, number: int) -> None:
        name = (*NAMES, PEER)[number - 1]
        self.number, self.ip, self.disk = number, address(number), folder / name
        (self.disk / "root").mkdir(parents=True)
        arguments = f"run topology.yaml --host {name} --data {name}/data".split()
        super().__init__(name, [*command, *arguments], folder)

    def status(self) -> dict[str, Any]:
        """Empty if it does not answer."""
        answer = Client(self.ip, API).ask("GET", "/api/v1/status")
        return dict(json.loads(answer.body)) if answer.status == 200 else {}

    def is_ready(self) -> bool:
        status = self.status()
        return bool(status.get("ready")) and all(peer["up"] for peer in status["hosts"])


def write_topology(
    program: Path, folder: Path, hosts: int, rest: dict[str, Any]
) -> None:
    doors = {"api": API, "web": WEB, "dns": DNS, "mesh": MESH}
    listeners = {
        name: {door: f"{address(number)}:{port}" for door, port in doors.items()}
        for number, name in enumerate(NAMES[:hosts], 1)
    }
    security = {"mesh": "certs", "tokens": "none"}
    topology = {"version": 1, "hosts": listeners, "security": security} | rest
    (folder / "topology.yaml").write_text(json.dumps(topology, indent=1))
    subprocess.run([program, "certs"], cwd=folder, check=True, capture_output=True)


def until(what: str, done: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not done():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.1)


def background(work: Callable[[], None]) -> threading.Thread:
    """A client that dies ends the run, which must not pass without it."""

    def work_or_fail() -> None:
        try:
            work()
        except Exception:  # noqa: BLE001
            traceback.print_exc()
            os._exit(1)

    thread = threading.Thread(target=work_or_fail, daemon=True)
    thread.start()
    return thread
