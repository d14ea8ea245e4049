"""Both ends of a WebSocket, with PyPI's websockets. Arguments: `serve` or `call`, and an address."""

import random
import socket
import sys

from websockets.exceptions import ConnectionClosedError
from websockets.sync import client, server
from websockets.typing import Subprotocol

CHAT = [Subprotocol("chat")]


def echo(connection: server.ServerConnection) -> None:
    connection.send(connection.request.headers["Host"])
    for message in connection:
        if message == "leave":
            connection.close(4000, "as you wish")
        else:
            connection.send(message)


def serve(host: str, port: int) -> None:
    with server.serve(echo, host, port, subprotocols=CHAT, max_size=None) as running:
        running.serve_forever()


def call(host: str, port: int) -> None:
    with client.connect(
        "ws://www.test/chat",
        sock=socket.create_connection((host, port)),
        subprotocols=CHAT,
        max_size=None,
        open_timeout=60,
    ) as connection:
        assert connection.subprotocol == "chat"
        assert connection.recv() == "www.test"
        for message in ["grüezi", b"", random.Random(1).randbytes(3_000_000)]:
            connection.send(message)
            assert connection.recv() == message
        assert connection.ping().wait(60)
        connection.send("leave")
        try:
            connection.recv()
        except ConnectionClosedError as closed:
            assert closed.rcvd and closed.rcvd.code == 4000, closed
            print("ok")


name, number = sys.argv[2].split(":")
{"serve": serve, "call": call}[sys.argv[1]](name, int(number))
