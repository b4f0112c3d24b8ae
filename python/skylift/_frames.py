"""The frames of a session, as src/protocol/frames.ts describes them."""

import mmap
import socket
import struct
from collections.abc import Callable

(OPEN, DEFINE, FORGET, CALL, CANCEL, MORE, ANSWER, CLOSE, DATA, RESULT, ERROR, ITEM) = range(1, 13)
(BEGIN, PRINT, ASK, REVOKE, ACK, INFO, FAILED, FANOUT, PULL, NOTICE, CLOSED) = range(13, 24)

HEADER = struct.Struct("<III")
# function, timeout in ms, retries, flags, index, of, size
CALL_HEAD = struct.Struct("<IIHHHHd")
NUMBER = struct.Struct("<d")
BROADCAST, STREAM = 1, 2

MAX_VALUE = 2**24 - 1
MAX_INLINE_BYTES = 64 * 1024
DATA_BYTES = 1024 * 1024
MAX_OPEN_CALLS = 10_000
MAX_OPEN_BYTES = 64 * 1024 * 1024
STREAM_WINDOW = 16
ACK_BYTES = 256 * 1024
WINDOW_BYTES = 4 * 1024 * 1024
_READ_BYTES = 256 * 1024


def pack(kind: int, id: int = 0, value: int = 0, body: bytes = b"") -> bytes:
    return HEADER.pack(len(body), kind | value << 8, id) + body


def read_number(body: bytes) -> int:
    return int(NUMBER.unpack(body)[0])


class Assembly:
    """A long payload as it arrives. Arrays are later made on this memory, without a copy."""

    def __init__(self, size: int) -> None:
        memory: bytearray | mmap.mmap
        if size < 2 * DATA_BYTES:
            memory = bytearray(size)
        else:
            memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
            try:
                memory.madvise(mmap.MADV_HUGEPAGE)
            except (AttributeError, OSError):
                pass  # Small pages are only slower.
        self.view = memoryview(memory)
        self.filled = 0


class Reader:
    """Splits what a socket gives into frames. The bodies of `data` frames go into what `assembly_for` gives."""

    def __init__(
        self, on_frame: Callable[[int, int, int, bytes], None], assembly_for: Callable[[int, int], Assembly | None]
    ) -> None:
        self._on_frame = on_frame
        self._assembly_for = assembly_for
        self._buffer = memoryview(bytearray(_READ_BYTES))
        self._held = 0
        self._assembly: Assembly | None = None
        self._left = 0
        #: The last read may have left more in the socket.
        self.was_full = False

    def read(self, connection: socket.socket, flags: int = 0) -> int:
        """Reads once, and gives how many bytes that was: none at the end."""
        assembly = self._assembly
        if self._left and assembly:
            count = connection.recv_into(assembly.view[assembly.filled :], self._left, flags)
            assembly.filled += count
            self._left -= count
            self.was_full = False
            return count
        count = connection.recv_into(self._buffer[self._held :] if self._held else self._buffer, 0, flags)
        self.was_full = self._held + count == len(self._buffer)
        self._split(self._held + count)
        return count

    def _split(self, end: int) -> None:
        buffer, at, needed = self._buffer, 0, _READ_BYTES
        while at < end:
            if self._left:
                count, assembly = min(self._left, end - at), self._assembly
                if assembly:
                    assembly.view[assembly.filled : assembly.filled + count] = buffer[at : at + count]
                    assembly.filled += count
                self._left -= count
                at += count
                continue
            if end - at < 12:
                break
            length, word, id = HEADER.unpack_from(buffer, at)
            if word & 255 == DATA:
                self._assembly, self._left = self._assembly_for(id, word >> 8), length
                at += 12
            elif at + 12 + length <= end:
                at += 12 + length
                self._on_frame(word & 255, id, word >> 8, buffer[at - length : at].tobytes())
            else:
                needed = max(needed, 12 + length)
                break
        if not self._left:
            self._assembly = None
        self._held = end - at
        if needed != len(buffer):
            self._buffer = memoryview(bytearray(needed))
        if self._held and (at or self._buffer is not buffer):
            self._buffer[: self._held] = buffer[at:end]
