import io
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

from .. import _frames as frames


class _Outlet(io.RawIOBase):
    def __init__(self, descriptor: int, send: Callable[[bytes], None]) -> None:
        self.name = "<stdout>" if descriptor == 1 else "<stderr>"
        self._descriptor, self._send, self._pid = descriptor, send, os.getpid()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        piece = bytes(data[: frames.MAX_INLINE_BYTES])
        # A forked child has no line, and its output takes the way of the job's log.
        if os.getpid() != self._pid:
            return os.write(self._descriptor, piece)
        self._send(frames.pack(frames.PRINT, 0, self._descriptor, piece))
        return len(piece)


def redirect(send: Callable[[bytes], None]) -> Sequence[io.TextIOWrapper]:
    """Sends what Python prints along with the results, so that it reaches the caller before them."""
    streams = [
        io.TextIOWrapper(io.BufferedWriter(_Outlet(descriptor, send)), "utf-8", "backslashreplace", line_buffering=True)
        for descriptor in (1, 2)
    ]
    sys.stdout, sys.stderr = streams
    return streams
