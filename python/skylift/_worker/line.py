"""The worker's end of src/protocol/line.ts: one stream of frames over one connection after another."""

import json
import select
import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from .. import _frames as frames

_HANDSHAKE_SECONDS = 30
_TURN_SECONDS = 0.02


class Line:
    """Any thread may use it. Whichever waits for something reads for all."""

    def __init__(
        self,
        listener: socket.socket,
        hello: dict[str, Any],
        on_frame: Callable[[int, int, int, bytes], None],
        assembly_for: Callable[[int, int], frames.Assembly | None],
    ) -> None:
        self._listener, self._hello, self._on_frame = listener, hello, on_frame
        self._reader = frames.Reader(self._receive, assembly_for)
        self._socket: socket.socket | None = None
        self._is_broken = True
        self._sending, self._reading = threading.RLock(), threading.RLock()
        self._kept: deque[bytes | memoryview] = deque()
        self._sent = self._kept_from = self._received = self._acknowledged = 0

    def send(self, data: bytes, more: memoryview | None = None) -> None:
        with self._sending:
            self._put(data)
            if more is not None:
                self._put(more)
        if self._is_broken:
            self.poll()
        if self._sent - self._kept_from > frames.WINDOW_BYTES:
            self.wait(lambda: self._sent - self._kept_from <= frames.WINDOW_BYTES)

    def wait(self, is_done: Callable[[], object]) -> None:
        while not is_done():
            if self._reading.acquire(timeout=_TURN_SECONDS):
                try:
                    if not is_done():
                        self._read(0)
                finally:
                    self._reading.release()

    def poll(self) -> None:
        """Takes in what has arrived, without waiting."""
        if self._reading.acquire(blocking=False):
            try:
                self._read(socket.MSG_DONTWAIT)
            finally:
                self._reading.release()

    def abandon(self) -> None:
        """In a forked child, whose copies would hide the worker's death."""
        for each in (self._listener, self._socket):
            if each:
                each.close()

    def _put(self, data: bytes | memoryview) -> None:
        self._kept.append(data)
        self._sent += len(data)
        if self._socket and not self._is_broken:
            try:
                self._socket.sendall(data)
            except OSError:
                self._is_broken = True

    def _read(self, flags: int) -> None:
        while self._is_broken or self._socket is None:
            if flags and not select.select([self._listener], [], [], 0)[0]:
                return
            self._accept()
        try:
            while count := self._reader.read(self._socket, flags):
                self._received += count
                if self._received - self._acknowledged >= frames.ACK_BYTES:
                    self._acknowledged = self._received
                    with self._sending:
                        self._put(frames.pack(frames.ACK, body=frames.NUMBER.pack(self._received)))
                if not self._reader.was_full:
                    return
                flags = socket.MSG_DONTWAIT
        except BlockingIOError:
            return
        except ConnectionError:
            pass
        self._is_broken = True

    def _accept(self) -> None:
        connection, _ = self._listener.accept()
        with self._sending, suppress(OSError):
            if self._socket:
                self._socket.close()
            self._socket = connection
            connection.settimeout(_HANDSHAKE_SECONDS)
            connection.sendall(
                json.dumps(self._hello | {"received": self._received, "sent": self._sent}).encode() + b"\n"
            )
            reply = b""
            while len(reply) < 8:
                more = connection.recv(8 - len(reply))
                if not more:
                    return
                reply += more
            connection.settimeout(None)
            self._drop(frames.read_number(reply))
            for data in self._kept:
                connection.sendall(data)
            self._is_broken = False

    def _receive(self, kind: int, id: int, value: int, body: bytes) -> None:
        if kind == frames.ACK:
            with self._sending:
                self._drop(frames.read_number(body))
        else:
            self._on_frame(kind, id, value, body)

    def _drop(self, up_to: int) -> None:
        while self._kept_from < up_to:
            data = self._kept.popleft()
            if self._kept_from + len(data) > up_to:
                self._kept.appendleft(data[up_to - self._kept_from :])
            self._kept_from = min(up_to, self._kept_from + len(data))
