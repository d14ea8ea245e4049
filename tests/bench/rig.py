"""Starts servers on loopback, loads them with `load.rs`, and reads what that cost them."""

import http.client
import json
import os
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

CONNECTIONS = 64
ROUNDS = 3
# The longest that a start, or loading a server's data, may take.
PATIENCE = 600
OK = b"HTTP/1.1 200"

# A request, and then what its answer must contain.
Step = Sequence[bytes]


given_ports: set[int] = set()


def free_port() -> int:
    """The system may offer a port again before its server has taken it."""
    while True:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = int(probe.getsockname()[1])
        if port not in given_ports:
            given_ports.add(port)
            return port


def listeners(ports: Mapping[str, Mapping[str, int]]) -> dict[str, dict[str, object]]:
    """The `hosts` of a topology, from the port of each door of each host."""
    return {
        host: {door: f"127.0.0.1:{port}" for door, port in doors.items()}
        for host, doors in ports.items()
    }


def request(method: str, target: str, body: str = "", host: str = "localhost") -> bytes:
    length = f"content-length: {len(body.encode())}\r\n" if body else ""
    return f"{method} {target} HTTP/1.1\r\nhost: {host}\r\n{length}\r\n{body}".encode()


def fetch(port: int, target: str, body: str | None = None) -> tuple[int, bytes]:
    """The status and the body. The status is 0 if nothing listens."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
    try:
        connection.request("GET" if body is None else "POST", target, body)
        response = connection.getresponse()
        return response.status, response.read()
    except ConnectionError:
        return 0, b""
    finally:
        connection.close()


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(done: Callable[[], bool]) -> float:
    """The seconds until `done`."""
    began = time.monotonic()
    while not done():
        if time.monotonic() > began + PATIENCE:
            sys.exit("a server is stuck")
        time.sleep(0.002 + (time.monotonic() - began) / 100)
    return time.monotonic() - began


class Process:
    """A server, with the workers that it forks."""

    def __init__(self, command: Sequence[str | Path], folder: Path) -> None:
        self.log = Path(tempfile.mkstemp(".log", dir=folder)[1])
        with self.log.open("wb") as log:
            self.child = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)

    def until(self, done: Callable[[], bool]) -> float:
        def check() -> bool:
            if self.child.poll() is not None:
                sys.exit(f"a server ended:\n{self.log.read_text()[-2000:]}")
            return done()

        return wait_until(check)

    def family(self) -> list[Path]:
        members = [Path(f"/proc/{self.child.pid}")]
        parents = {}
        for stat in Path("/proc").glob("[0-9]*/stat"):
            try:
                parents[stat.parent] = stat.read_text().rpartition(")")[2].split()[1]
            except OSError:
                continue
        for member in members:
            members.extend(path for path, pid in parents.items() if pid == member.name)
        return members

    def cpu(self) -> float:
        """Seconds in user and kernel mode so far, over all threads."""
        stats = [
            (path / "stat").read_text().rpartition(")")[2] for path in self.family()
        ]
        ticks = sum(int(field) for stat in stats for field in stat.split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    def memory(self, field: str = "Pss") -> float:
        """In MiB. `Pss` counts a page once, however many of the workers share it."""
        file = "smaps_rollup" if field == "Pss" else "status"
        texts = [(path / file).read_text() for path in self.family()]
        return (
            sum(int(text.split(f"\n{field}:")[1].split()[0]) for text in texts) / 1024
        )

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def stop(self) -> None:
        self.child.terminate()
        try:
            self.child.wait(20)
        except subprocess.TimeoutExpired:
            self.kill()


@dataclass
class Target:
    """A door, and the processes whose work its answers are."""

    name: str
    port: int
    processes: list[Process]
    protocol: str = "http"

    def cpu(self) -> float:
        return sum(process.cpu() for process in self.processes)


@dataclass
class Result:
    name: str
    per_cpu_second: float
    per_second: float
    p99_ms: float
    mebibytes: float


class Rig:
    """A scratch folder, and the processes that end with it."""

    def __init__(self, release: Path, folder: Path, stack: ExitStack) -> None:
        self.release, self.folder, self.stack = release, folder, stack

    def start(self, *command: str | Path) -> Process:
        process = Process(command, self.folder)
        self.stack.callback(process.stop)
        return process

    def write(self, name: str, text: str) -> Path:
        (self.folder / name).write_text(text)
        return self.folder / name

    def worldtree(self, topology: Mapping[str, object], *arguments: str) -> Process:
        """All the hosts of a rig share the topology of the first."""
        file = self.folder / "topology.yaml"
        if not file.exists():
            file.write_text(json.dumps({"version": 1, **topology}))
        return self.start(self.release / "worldtree", "run", file, *arguments)

    def plan(self, steps: Iterable[Step]) -> Path:
        with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
            for step in steps:
                parts = (struct.pack("<I", len(part)) + part for part in step)
                file.write(struct.pack("<I", len(step)) + b"".join(parts))
        return Path(file.name)

    def load(
        self,
        target: Target,
        plan: Path,
        seconds: float = PATIENCE,
        mode: str = "once",
        connections: int = CONNECTIONS,
    ) -> Result:
        address = f"127.0.0.1:{target.port}"
        arguments = map(
            str, [target.protocol, address, plan, connections, seconds, mode]
        )
        before = target.cpu()
        output = subprocess.check_output([self.release / "examples/load", *arguments])
        cpu, ran = max(target.cpu() - before, 0.01), json.loads(output)
        memory = sum(process.memory() for process in target.processes)
        rates = ran["count"] / cpu, ran["count"] / ran["seconds"]
        return Result(target.name, *rates, ran["p99"] * 1000, memory)

    def race(
        self,
        entrants: Sequence[tuple[Target, Path]],
        seconds: float,
        connections: int = CONNECTIONS,
    ) -> list[Result]:
        """Gives each target its plan in turn, for some rounds."""
        rounds = [
            [self.load(*entrant, seconds, "cycle", connections) for entrant in entrants]
            for _ in range(ROUNDS)
        ]
        return [median(results) for results in zip(*rounds, strict=True)]


def median(results: Sequence[Result]) -> Result:
    middle = statistics.median_low(result.per_cpu_second for result in results)
    return next(result for result in results if result.per_cpu_second == middle)


@contextmanager
def new_rig(release: Path) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        # Peers that are started as root run their workers as another user.
        os.chmod(folder, 0o755)
        yield Rig(release.resolve(), Path(folder), stack)


def is_ready(port: int) -> Callable[[], bool]:
    return lambda: fetch(port, "/readyz")[0] == 200
