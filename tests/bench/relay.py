#!/usr/bin/env python3
"""Forwards TCP on loopback as a distant or slow link would. All its connections share the link.

Usage: tests/bench/relay.py ROUND_TRIP_SECONDS BYTES_PER_SECOND PORT:TARGET...

A rate of 0 is no limit. It ends with the process that started it.
"""

import asyncio
import os
import socket
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

# On a slow link connections take turns in pieces of the first size, as packets do.
SLOW_PIECE, FAST_PIECE = 8 << 10, 1 << 20
# Pieces on their way on one connection. It is far above what a round trip holds.
MAX_PIECES = 4096
# The link catches up on this much lateness, so that coarse timers do not lower its rate.
SLACK = 0.005


@dataclass
class Direction:
    delay: float
    rate: float
    busy_until: float = 0.0

    async def transmit(self, size: int) -> float:
        """Waits until the link has taken the bytes, and says when they arrive."""
        if self.rate:
            start = max(self.busy_until, time.monotonic() - SLACK)
            self.busy_until = start + size / self.rate
            await asyncio.sleep(self.busy_until - time.monotonic())
        return time.monotonic() + self.delay


async def forward(source: socket.socket, sink: socket.socket, way: Direction) -> None:
    loop = asyncio.get_running_loop()
    pieces: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(MAX_PIECES)
    size = SLOW_PIECE if way.rate else FAST_PIECE

    async def read() -> None:
        with suppress(OSError):
            while piece := await loop.sock_recv(source, size):
                await pieces.put((await way.transmit(len(piece)), piece))
                await asyncio.sleep(0)
        await pieces.put((time.monotonic() + way.delay, b""))

    reader = asyncio.create_task(read())
    try:
        while True:
            due, piece = await pieces.get()
            await asyncio.sleep(due - time.monotonic())
            if not piece:
                return sink.shutdown(socket.SHUT_WR)
            await loop.sock_sendall(sink, piece)
    finally:
        reader.cancel()


async def connect(near: socket.socket, target: int, ways: list[Direction]) -> None:
    with near, socket.socket() as far, suppress(OSError, ExceptionGroup):
        for end in (near, far):
            end.setblocking(False)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().sock_connect(far, ("127.0.0.1", target))
        async with asyncio.TaskGroup() as both:
            both.create_task(forward(near, far, ways[0]))
            both.create_task(forward(far, near, ways[1]))


async def listen(port: int, target: int, ways: list[Direction]) -> None:
    with socket.create_server(("127.0.0.1", port), backlog=1024) as listener:
        listener.setblocking(False)
        async with asyncio.TaskGroup() as connections:
            while True:
                near, _ = await asyncio.get_running_loop().sock_accept(listener)
                connections.create_task(connect(near, target, ways))


async def main(round_trip: str, rate: str, *routes: str) -> None:
    ways = [Direction(float(round_trip) / 2, float(rate)) for _ in range(2)]
    ports = [[int(port) for port in route.split(":")] for route in routes]
    listeners = [asyncio.create_task(listen(a, b, ways)) for a, b in ports]
    parent = os.getppid()
    while os.getppid() == parent:
        ended, _ = await asyncio.wait(listeners, timeout=1)
        for listener in ended:
            listener.result()


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    asyncio.run(main(*sys.argv[1:]))
