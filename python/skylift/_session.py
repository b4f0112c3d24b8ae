"""One connection to the server, over which a pool's calls go."""

import _thread
import json
import os
import pickle
import socket
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from . import _frames as frames
from . import _modules, _server
from ._call import RAISE, Call
from ._definitions import Definition
from ._errors import NodeLost, SkyliftError
from ._payload import Parts
from ._printer import Printer

_MAX_DEFINITIONS = 128
_MAX_DEFINITION_BYTES = 64 * 1024 * 1024
_NONE = pickle.dumps(None)

_sockets: "weakref.WeakSet[socket.socket]" = weakref.WeakSet()


def _close_in_child() -> None:
    # A forked child would keep the connection open, and so hide this program's death from the server.
    for connection in list(_sockets):
        connection.close()


os.register_at_fork(after_in_child=_close_in_child)


class Session:
    def __init__(self, request: dict[str, Any], resubmit: Callable[[list[Call]], None]) -> None:
        """`resubmit` gets the calls that may be tried again, if the server goes away."""
        opening = frames.pack(frames.OPEN, body=_server.to_json(request))
        self.info: dict[str, Any] = {}
        #: The server's last word, unless it was cut off.
        self.end: dict[str, Any] | None = None
        self.is_over = False
        self.ready, self.ended = threading.Event(), threading.Event()
        self._resubmit = resubmit
        self._is_closing = False
        self._lock = threading.Lock()
        self._open: dict[int, Call] = {}
        self._open_bytes = 0
        self._backlog: deque[Call] = deque()
        self._last_id = 0
        self._defined: dict[Definition, int] = {}
        self._assemblies: dict[tuple[int, int], frames.Assembly] = {}
        self._credits: dict[int, SimpleQueue[int]] = {}
        self._printer = Printer()
        self._socket = _server.open_session()
        _sockets.add(self._socket)
        self.send(opening)
        # A notebook would send a `threading.Thread`'s output to the cell that made it, rather than the one that runs.
        _thread.start_new_thread(self._listen, ())

    @property
    def error(self) -> SkyliftError | None:
        error = (self.end or {}).get("error")
        return SkyliftError(error["message"], error["code"]) if error else None

    def submit(self, calls: Iterable[Call]) -> bool:
        """False if the session is over."""
        with self._lock:
            if self.is_over:
                return False
            self._backlog.extend(calls)
            self._send_backlog()
        return True

    def cancel(self, calls: Iterable[Call]) -> None:
        with self._lock:
            unwanted = set(calls)
            self._backlog = deque(call for call in self._backlog if call not in unwanted)
            ids = sorted((call.id for call in unwanted if self._open.get(call.id) is call), reverse=True)
            self._write(b"".join(frames.pack(frames.CANCEL, id) for id in ids))

    def close(self, keep: bool | None) -> None:
        self._is_closing = True
        self.send(frames.pack(frames.CLOSE, body=json.dumps({} if keep is None else {"keep": keep}).encode()))
        self.ended.wait()

    def send(self, *pieces: bytes | memoryview) -> None:
        with self._lock:
            for piece in pieces:
                self._write(piece)

    def _write(self, data: bytes | memoryview) -> None:
        try:
            self._socket.sendall(data)
        except OSError:
            pass  # The listener hears of it too.
        except BaseException:
            # After half a frame, nothing more can be said.
            self._socket.shutdown(socket.SHUT_WR)
            raise

    def _send_backlog(self) -> None:
        backlog, open_calls = self._backlog, self._open
        out: list[bytes] = []
        while backlog and len(open_calls) < frames.MAX_OPEN_CALLS and self._open_bytes < frames.MAX_OPEN_BYTES:
            call = backlog.popleft()
            definition, payload = call.definition, call.payload
            function = (self._defined.get(definition) or self._define(definition, out)) if definition else 0
            call.id = self._last_id = self._last_id % 0xFFFFFFFF + 1
            if call.retries is None:
                call.retries = self.info["retries"]
            inline, size = (b"", payload.size) if isinstance(payload, Parts) else (payload, 0)
            open_calls[call.id] = call
            self._open_bytes += len(inline)
            out.append(frames.HEADER.pack(24 + len(inline), frames.CALL, call.id))
            out.append(frames.CALL_HEAD.pack(function, call.timeout_ms, call.retries, call.flags, 0, 0, size))
            out.append(inline)
        if out:
            self._write(b"".join(out))

    def _define(self, definition: Definition, out: list[bytes]) -> int:
        defined = self._defined
        if len(defined) >= _MAX_DEFINITIONS or sum(len(known.body) for known in defined) > _MAX_DEFINITION_BYTES:
            for unused in set(defined) - {call.definition for call in self._open.values()}:
                out.append(frames.pack(frames.FORGET, defined.pop(unused)))
        defined[definition] = self._last_id = self._last_id % 0xFFFFFFFF + 1
        out.append(frames.pack(frames.DEFINE, self._last_id, 0, definition.body))
        return self._last_id

    def _listen(self) -> None:
        reader = frames.Reader(self._on_frame, lambda id, index: self._assemblies.get((id, index)))
        try:
            with suppress(OSError):
                while reader.read(self._socket):
                    if self._backlog:
                        with self._lock:
                            self._send_backlog()
        except BaseException as error:
            self.end = {"error": {"code": "internal", "message": f"A reply could not be taken in: {error!r}"}}
        self._finish()

    def _on_frame(self, kind: int, id: int, value: int, body: bytes) -> None:
        if frames.RESULT <= kind <= frames.ITEM or kind == frames.FAILED:
            self._on_reply(kind, id, value, body)
        elif kind == frames.PRINT:
            self._printer.show(id, value, body)
        elif kind == frames.BEGIN:
            self._assemblies[id, value] = frames.Assembly(frames.read_number(body))
        elif kind == frames.FANOUT and (call := self._open.get(id)):
            call.left = value
            call.inbox.put((call, kind, value, None))
        elif kind == frames.PULL:
            self._on_pull(id, value, frames.read_number(body))
        elif kind == frames.ASK:
            answer = lambda: self.send(frames.pack(frames.ANSWER, id, value, _modules.pack(body.decode())))  # noqa: E731
            threading.Thread(target=answer, daemon=True).start()
        elif kind == frames.NOTICE:
            self._printer.show(-1, 2, b"skylift: " + body + b"\n")
        elif kind == frames.INFO:
            self.info = json.loads(body)
            self._printer.names_nodes = self.info["max_nodes"] > 1
            self.ready.set()
        elif kind == frames.CLOSED:
            self.end = json.loads(body)

    def _on_reply(self, kind: int, id: int, index: int, body: bytes) -> None:
        call = self._open.get(id)
        data = body or self._assemblies.pop((id, index)).view
        if call is None:
            return
        if kind == frames.FAILED and json.loads(body)["kind"] == "dismissed":
            kind, data = frames.RESULT, _NONE
        if kind == frames.ITEM:
            call.has_yielded = True
        else:
            call.left = call.left - 1 if kind == frames.RESULT else 0
        if call.left == 0:
            with self._lock:
                del self._open[id]
                self._open_bytes -= 0 if isinstance(call.payload, Parts) else len(call.payload)
            call.payload = b""
            if self._assemblies:
                self._assemblies = {key: value for key, value in self._assemblies.items() if key[0] != id}
        call.inbox.put((call, kind, index, data))

    def _on_pull(self, transfer: int, count: int, id: int) -> None:
        credits, call = self._credits.get(transfer), self._open.get(id)
        if credits is None and count and call and isinstance(call.payload, Parts):
            credits = self._credits[transfer] = SimpleQueue()
            threading.Thread(target=self._pump, args=(transfer, call.payload, credits), daemon=True).start()
        if credits is not None:
            credits.put(count)

    def _pump(self, transfer: int, parts: Parts, credits: "SimpleQueue[int]") -> None:
        """Sends long arguments a piece at a time, so that other calls get through between them."""
        allowed = 0
        try:
            for piece in parts.pieces():
                while piece:
                    allowed = allowed or credits.get()
                    if not allowed:
                        return
                    now, piece = piece[:allowed], piece[allowed:]
                    allowed -= len(now)
                    self.send(frames.HEADER.pack(len(now), frames.DATA, transfer), now)
        finally:
            del self._credits[transfer]

    def _finish(self) -> None:
        with self._lock:
            self.is_over = True
            sent, unsent = list(self._open.values()), list(self._backlog)
            self._socket.close()
        for credits in list(self._credits.values()):
            credits.put(0)
        error: BaseException = self.error or CancelledError("The pool was closed.")
        again: list[Call] = []
        if self.end is None and not self._is_closing:
            error = NodeLost(
                "The server stopped, and the call with it. To have such calls run again, set retries.", "unreachable"
            )
            for call in sent:
                if call.retries and not call.has_yielded:
                    call.retries -= 1
                    again.append(call)
            again += unsent
        for call in set(sent + unsent).difference(again):
            call.inbox.put((call, RAISE, 0, error))
        self.ready.set()
        self.ended.set()
        if again:
            self._resubmit(again)
