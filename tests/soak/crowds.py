"""Clients that hold connections and do next to nothing: idle watchers, slow senders, slow readers."""

import select
import socket
from contextlib import ExitStack

from hosts import API, DNS, PATIENCE, WEB, Host


def head(line: str, length: int = 0) -> bytes:
    return f"{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n".encode()


# How many connect, where to, and all that they send. None of them reads.
SLOW_CLIENTS = [
    (300, API, head("GET /healthz")[:20]),
    (300, API, head("PUT /api/v1/objects/slow/addresses", 60_000) + b"{"),
    (300, API, head("POST /api/v1/registry/publish?domain=london", 60 << 20) + b"<"),
    (300, API, head("POST /api/v1/registry/query", 1 << 20) + b"1"),
    (100, API, head("PUT /api/v1/sites/site.test/files/slow", 1 << 30) + b"."),
    (300, WEB, head("GET /page")[:20]),
    (300, WEB, head("GET /large")),
    (20, WEB, head("GET /proxy/large")),
    (300, DNS, b"\0\x40\0"),
]


class Crowd(ExitStack):
    """Its connections are closed when it is left."""

    def __init__(self, host: Host) -> None:
        super().__init__()
        self.host = host

    def connect(self, port: int, request: bytes) -> socket.socket:
        client = self.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.settimeout(PATIENCE)
        client.connect((self.host.ip, port))
        client.sendall(request)
        return client

    def watch(self, count: int) -> list[socket.socket]:
        """Watchers of the objects `watched-0` and up, each of which has had its first answer."""
        watchers: list[socket.socket] = []
        for start in range(0, count, 500):
            some = [
                self.connect(
                    API, head(f"GET /api/v1/objects/watched-{n}/watch?from=london")
                )
                for n in range(start, min(count, start + 500))
            ]
            for watcher in some:
                expect(watcher, b'"addresses":[]')
            watchers += some
        return watchers

    def dawdle(self) -> None:
        for count, port, request in SLOW_CLIENTS:
            for _ in range(count):
                self.connect(port, request)


def expect(client: socket.socket, text: bytes) -> None:
    received = b""
    while text not in received:
        more = client.recv(4096)
        if not more:
            raise RuntimeError(
                f"a connection ended without {text!r}, after {received!r}"
            )
        received += more


def all_open(clients: list[socket.socket]) -> bool:
    ends = select.poll()
    for client in clients:
        ends.register(client, select.POLLRDHUP)
    return not ends.poll(0)
