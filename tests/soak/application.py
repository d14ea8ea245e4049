"""An application behind the site whose origin is a service, and its clients: by HTTP, and over a WebSocket."""

import base64
import contextlib
import hashlib
import random
import socket
import struct
import threading
import time
from http.client import HTTPException, HTTPResponse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import ClassVar, Protocol

from history import ABSENT, History
from hosts import API, WEB, Answer, Client, Host, until
from network import CLIENT
from services import Service, content, version_of
from world import APPLICATION

# The leaves that have an instance. The servers in the others reach one through these.
INSTANCES = ("london", "lima")
SIZES = (100, 4000, 60_000)
# RFC 6455, 1.3.
ACCEPT_SUFFIX = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


def frame(payload: bytes, is_masked: bool) -> bytes:
    """A binary message of under 64 KiB. Its mask, if any, is zero."""
    mask, length = 0x80 * is_masked, len(payload)
    short = bytes([mask | length % 128])
    size = short if length < 126 else struct.pack("!BH", mask | 126, length)
    return b"\x82" + size + bytes(4 * is_masked) + payload


def read_frame(stream: Readable) -> bytes:
    def take(count: int) -> bytes:
        if len(data := stream.read(count)) < count:
            raise ConnectionError
        return data

    size = take(2)[1]
    length = int.from_bytes(take(2)) if size & 127 == 126 else size & 127
    take(4 * (size >> 7))
    return take(length)


class Instance(BaseHTTPRequestHandler):
    """Keeps a value for each path. A write that arrives late does not undo a newer one."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    values: ClassVar[dict[str, tuple[float, bytes]]] = {}
    lock = threading.Lock()

    def answer(self, status: int, body: bytes = b"") -> None:
        self.send_response(status)
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def keep(self, rank: float, body: bytes) -> None:
        with self.lock:
            old = self.values.get(self.path, (0, b""))
            self.values[self.path] = max(old, (rank, body))
        self.answer(200)

    def value(self, path: str) -> bytes:
        return self.values.get(path, (0, b""))[1]

    def do_PUT(self) -> None:
        length = int(self.headers["Content-Length"])
        if len(body := self.rfile.read(length)) == length:
            self.keep(int(body.partition(b" ")[0]), body)

    def do_DELETE(self) -> None:
        self.keep(float("inf"), b"")

    def do_GET(self) -> None:
        if not (key := self.headers["Sec-WebSocket-Key"]):
            return self.answer(200, self.value(self.path))
        accept = hashlib.sha1((key + ACCEPT_SUFFIX).encode()).digest()
        self.send_response(101)
        self.send_header("Connection", "Upgrade")
        self.send_header("Upgrade", "websocket")
        self.send_header("Sec-WebSocket-Accept", base64.b64encode(accept).decode())
        self.end_headers()
        while True:
            self.wfile.write(frame(self.value(read_frame(self.rfile).decode()), False))

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, *_: object) -> None:
        pass


def start_instances(host: Host) -> None:
    def start(leaf: str) -> None:
        server = ThreadingHTTPServer((CLIENT, 0), Instance)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        path = "/api/v1/objects/app/addresses"
        body = {"domain": leaf, "address": f"{CLIENT}:{server.server_port}"}
        api = Client(host.ip, API)
        until(f"{leaf} has app", lambda: api.ask("PUT", path, body).status == 200)

    for leaf in INSTANCES:
        start(leaf)


class Values(Service):
    """A group is a path of the application, and is its own only key. Nothing may be behind."""

    KEYS, VERSIONS = 1, 8
    STATUSES = Service.STATUSES | {101, 502, 504}

    def __init__(self, host: Host, history: History, dice: random.Random) -> None:
        super().__init__(host, history, dice)
        self.web = Client(host.ip, WEB)
        self.tunnel: socket.socket | None = None

    def new_group(self, number: int) -> str:
        return f"/{self.host.name}-{number}"

    def new_key(self, group: str, number: int) -> str:
        return group

    def send(self, group: str, key: str, version: int) -> Answer:
        if version == ABSENT:
            return self.web.ask("DELETE", key, host=APPLICATION)
        return self.web.ask("PUT", key, content(key, version, SIZES), APPLICATION)

    def note(self, group: str, start: float, answer: Answer) -> bool:
        self.statuses[answer.status] += 1
        version = version_of(group, answer.body, SIZES) if answer.body else ABSENT
        is_whole = answer.status in (101, 200)
        return is_whole and self.saw(group, start, {group: version}, True)

    def read(self, group: str) -> bool:
        start = time.monotonic()
        return self.note(group, start, self.web.ask("GET", group, host=APPLICATION))

    def read_in_passing(self, group: str) -> None:
        if self.dice.random() < 0.5:
            self.read(group)
            return
        start, answer = time.monotonic(), Answer(0)
        with contextlib.suppress(OSError, HTTPException):
            answer = self.ask_over_websocket(group)
        self.note(group, start, answer)
        if self.tunnel and (answer.status != 101 or self.dice.random() < 0.01):
            self.tunnel.close()
            self.tunnel = None

    def ask_over_websocket(self, group: str) -> Answer:
        if not self.tunnel:
            self.tunnel = socket.create_connection((self.host.ip, WEB), timeout=12)
            key = base64.b64encode(self.dice.randbytes(16)).decode()
            self.tunnel.sendall(
                f"GET / HTTP/1.1\r\nHost: {APPLICATION}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
                f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\n\r\n".encode()
            )
            with HTTPResponse(self.tunnel) as response:
                response.begin()
                if response.status != 101:
                    return Answer(response.status)
        self.tunnel.sendall(frame(group.encode(), True))
        with self.tunnel.makefile("rb") as stream:
            return Answer(101, read_frame(stream))
