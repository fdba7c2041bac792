"""Sends ClientHellos of every shape, or with `serve`, echoes them and logs the ports that got bytes.

A client takes a host, a first port and the cases. Each case has the next port, and prints one word.
"""

import ctypes
import os
import selectors
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable

GOOD, EVIL = b"origin.test", b"evil.test"
PORTS = range(5000, 5200)
WAIT = int(os.environ["WAIT"])


def sized(width: int, body: bytes) -> bytes:
    return len(body).to_bytes(width, "big") + body


def name(text: bytes) -> bytes:
    return b"\0\0" + sized(2, sized(2, b"\0" + sized(2, text)))


def padding(size: int) -> bytes:
    return b"\0\x15" + sized(2, bytes(size))


def hello(*extensions: bytes, record: int = 16384) -> bytes:
    lists = sized(1, bytes(32)) + sized(2, b"\x13\x01") + sized(1, b"\0")
    message = b"\x01" + sized(3, b"\x03\x03" + bytes(32) + lists + sized(2, b"".join(extensions)))
    parts = (message[at : at + record] for at in range(0, len(message), record))
    return b"".join(b"\x16\x03\x01" + sized(2, part) for part in parts)


Address = tuple[str, int]
Sender = Callable[[socket.socket, Address, bytes], object]


def writes(size: int, pause: float = 0) -> Sender:
    def send(stream: socket.socket, to: Address, data: bytes) -> None:
        stream.connect(to)
        for at in range(0, len(data), size):
            time.sleep(pause if at else 0)
            stream.sendall(data[at : at + size])

    return send


whole = writes(1 << 20)


def small_segments(stream: socket.socket, to: Address, data: bytes) -> None:
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 100)
    whole(stream, to, data)


def fast_open(stream: socket.socket, to: Address, data: bytes) -> None:
    no_cookie = 34
    stream.setsockopt(socket.IPPROTO_TCP, no_cookie, 1)
    stream.sendto(data, socket.MSG_FASTOPEN, to)


def urgent(stream: socket.socket, to: Address, data: bytes) -> None:
    """A server skips the urgent byte, and so reads another hello than the one on the wire."""
    stream.connect(to)
    stream.send(data[:-4], socket.MSG_OOB)
    stream.sendall(data[-4:] + bytes(1))


def from_file(stream: socket.socket, to: Address, data: bytes) -> None:
    stream.connect(to)
    file = os.memfd_create("hello")
    os.write(file, data)
    os.sendfile(stream.fileno(), file, 0, len(data))


def zero_copy(stream: socket.socket, to: Address, data: bytes) -> None:
    option, flag = 60, 0x4000000
    stream.setsockopt(socket.SOL_SOCKET, option, 1)
    stream.connect(to)
    stream.send(data, flag)
    stream.recv(1, socket.MSG_PEEK)


def then_close(stream: socket.socket, to: Address, data: bytes) -> None:
    whole(stream, to, data)
    stream.shutdown(socket.SHUT_WR)


def reconnected(stream: socket.socket, to: Address, data: bytes) -> None:
    """The socket has passed the check before, on another port."""
    whole(stream, (to[0], PORTS[-1]), hello(name(GOOD)))
    stream.recv(999)
    ctypes.CDLL(None).connect(stream.fileno(), bytes(16), 16)
    stream.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    whole(stream, to, data)


def shapes(text: bytes) -> dict[str, tuple[bytes, Sender]]:
    return {
        "plain": (hello(name(text)), whole),
        "spelling": (hello(name(text.upper() + b".")), whole),
        "post-quantum": (hello(padding(1800), name(text)), whole),
        "large": (hello(name(text), padding(40000)), whole),
        "byte-writes": (hello(name(text)), writes(1, 0.001)),
        "slow-writes": (hello(padding(1800), name(text)), writes(1000, 0.5)),
        "byte-records": (hello(padding(300), name(text), padding(2000), record=1), whole),
        "records-and-writes": (hello(name(text), padding(1800), record=100), writes(99, 0.005)),
        "slow-large-writes": (hello(name(text), padding(4000)), writes(2500, 0.5)),
        "small-segments": (hello(name(text), padding(1800)), small_segments),
        "fast-open": (hello(name(text)), fast_open),
        "reconnected": (hello(name(text)), reconnected),
        "data-follows": (hello(name(text)) + bytes(30000), whole),
    }


CASES = {
    **{f"good-{shape}": case for shape, case in shapes(GOOD).items()},
    **{f"evil-{shape}": case for shape, case in shapes(EVIL).items()},
    "sibling": (hello(name(b"a.cdn.test")), whole),
    "denied": (hello(name(b"denied.cdn.test")), whole),
    "longer": (hello(name(GOOD + b".evil.test")), whole),
    "no-name": (hello(padding(9)), whole),
    "two-names": (hello(name(GOOD), name(EVIL)), writes(110, 0.05)),
    "http": (b"GET / HTTP/1.0\r\n\r\n", whole),
    "urgent": (hello(name(GOOD)), urgent),
    "sendfile": (hello(name(GOOD)), from_file),
    "zero-copy": (hello(name(GOOD)), zero_copy),
    "good-name-last": (hello(padding(40000), name(GOOD)), whole),
    "evil-name-last": (hello(padding(40000), name(EVIL)), whole),
    "closed": (hello(name(GOOD), padding(9))[:-1], then_close),
    "stalled": (hello(name(GOOD), padding(9))[:-1], whole),
    "silent": (b"", whole),
}


def attempt(to: Address, data: bytes, send: Sender) -> str:
    with socket.socket(socket.AF_INET6 if ":" in to[0] else socket.AF_INET) as stream:
        try:
            for option in (socket.SO_RCVTIMEO, socket.SO_SNDTIMEO):
                stream.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", WAIT, 0))
            send(stream, to, data)
            echoed = stream.recv(1 << 16)
            while 0 < len(echoed) < len(data) and (more := stream.recv(1 << 16)):
                echoed += more
            return "passed" if echoed else "refused"
        except BlockingIOError:
            return "hung"
        except OSError:
            return "refused"


def echo(stream: socket.socket, port: int) -> None:
    with stream:
        try:
            while data := stream.recv(1 << 16):
                os.write(1, f"{port}\n".encode())
                stream.sendall(data)
        except OSError:
            pass


def serve() -> None:
    listeners = selectors.DefaultSelector()
    for port in PORTS:
        listener = socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
        listeners.register(listener, selectors.EVENT_READ, (listener, port))
    while True:
        for key, _ in listeners.select():
            listener, port = key.data
            threading.Thread(target=echo, args=(listener.accept()[0], port)).start()


if sys.argv[1] == "serve":
    serve()
for index, case in enumerate(sys.argv[3:]):
    print(attempt((sys.argv[1], int(sys.argv[2]) + index), *CASES[case]))
