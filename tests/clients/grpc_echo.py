"""Both ends of a gRPC service, with PyPI's grpcio. Arguments: `serve` or `call`, and an address."""

import queue
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc

cancelled = threading.Event()


def once(request: bytes, context: grpc.ServicerContext) -> bytes:
    if request == b"refuse":
        context.abort(grpc.StatusCode.PERMISSION_DENIED, "not for you: é")
    if request == b"was it cancelled?":
        return b"yes" if cancelled.wait(60) else b"no"
    asked = dict(context.invocation_metadata())
    context.send_initial_metadata([("first", asked.get("token", ""))])
    context.set_trailing_metadata([("last-bin", b"\x00\xff")])
    return request


def each(requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
    for request in requests:
        if request == b"fail":
            context.abort(grpc.StatusCode.ABORTED, "halfway")
        if request == b"watch":
            context.add_callback(cancelled.set)
        yield request.upper()


def health(request: bytes, context: grpc.ServicerContext) -> bytes:
    """The request's one field is a service's name, and the reply's is 1 for SERVING."""
    status = {b"": 1, b"Echo": 1, b"Ill": 2}.get(request[2:])
    if status is None:
        context.abort(grpc.StatusCode.NOT_FOUND, "no such service")
    return bytes([8, status])


def serve(address: str) -> None:
    methods = {
        "Once": grpc.unary_unary_rpc_method_handler(once),
        "Each": grpc.stream_stream_rpc_method_handler(each),
    }
    handler = grpc.method_handlers_generic_handler("Echo", methods)
    checks = {"Check": grpc.unary_unary_rpc_method_handler(health)}
    checker = grpc.method_handlers_generic_handler("grpc.health.v1.Health", checks)
    server = grpc.server(ThreadPoolExecutor(8), [handler, checker])
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination()


def call(address: str) -> None:
    channel = grpc.insecure_channel(address, [("grpc.default_authority", "www.test")])
    unary = channel.unary_unary("/Echo/Once")
    stream = channel.stream_stream("/Echo/Each")

    reply, finished = unary.with_call(b"hello", metadata=[("token", "t")])
    assert reply == b"hello"
    assert dict(finished.initial_metadata())["first"] == "t"
    assert dict(finished.trailing_metadata())["last-bin"] == b"\x00\xff"
    large = bytes(range(256)) * 12_000
    assert unary(large) == large
    side_by_side = [unary.future(b"%d" % number) for number in range(50)]
    assert [int(future.result()) for future in side_by_side] == list(range(50))

    # These have no body: the status is in the head, which ends the stream.
    refused = unary.future(b"refuse")
    assert refused.code() == grpc.StatusCode.PERMISSION_DENIED, refused.exception()
    assert refused.details() == "not for you: é"
    missing = channel.unary_unary("/Echo/Missing").future(b"")
    assert missing.code() == grpc.StatusCode.UNIMPLEMENTED, missing.exception()

    # Each reply comes before the next request is sent.
    for last, code in [(None, grpc.StatusCode.OK), (b"fail", grpc.StatusCode.ABORTED)]:
        outgoing: queue.Queue[bytes | None] = queue.Queue()
        replies = stream(iter(outgoing.get, None))
        for word in [b"one", b"two"]:
            outgoing.put(word)
            assert next(replies) == word.upper()
        outgoing.put(last)
        assert replies.code() == code, replies.exception()
        outgoing.put(None)

    outgoing = queue.Queue()
    outgoing.put(b"watch")
    replies = stream(iter(outgoing.get, None))
    assert next(replies) == b"WATCH"
    replies.cancel()
    assert unary(b"was it cancelled?") == b"yes"
    outgoing.put(None)
    print("ok")


{"serve": serve, "call": call}[sys.argv[1]](sys.argv[2])
