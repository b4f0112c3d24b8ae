import json
import os
import pickle
import socket
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from time import perf_counter
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any

from .. import _frames as frames
from .. import _inside
from .._errors import MISSING_MODULE, SkyliftError
from .._payload import PLAIN_TYPES, Parts, dumps, loads
from . import output
from .importer import Importer
from .interrupts import Interrupts
from .line import Line

#: Its id, its head's fields, and its arguments.
_Call = tuple[int, tuple[Any, ...], bytes | frames.Assembly]
_LAZY_TYPES = (CoroutineType, GeneratorType, AsyncGeneratorType)


class Worker:
    """Runs calls one at a time, in the main thread."""

    def __init__(self, listener: socket.socket, hello: dict[str, Any], begun: memoryview, job_dir: str) -> None:
        self._line = Line(listener, hello, self._on_frame, self._assembly_for)
        self._begun = begun
        self._interrupts = Interrupts()
        self._streams = output.redirect(self._send)
        self._importer = Importer(f"{job_dir}/modules", self._ask)
        self._queue: deque[_Call] = deque()
        self._definitions: dict[int, bytes] = {}
        self._functions: dict[int, Callable[..., Any]] = {}
        self._answers: dict[int, bytes] = {}
        self._plugins: list[Any] | None = None
        self._loop: Any = None
        self._credit = self._running = self._cancelled = 0
        self._has_joined = self._is_revoked = self._is_closed = False
        self._pid = os.getpid()
        os.register_at_fork(after_in_child=self._line.abandon)

    def serve(self) -> None:
        line, queue, has_work = self._line, self._queue, self._has_work
        while not self._is_closed:
            # The server counts on a look for a revoke between any two calls.
            if queue:
                line.poll()
            line.wait(has_work)
            if self._is_revoked:
                self._is_revoked = False
                line.send(frames.pack(frames.REVOKE))
            elif queue:
                self._answer(*queue.popleft())

    def _has_work(self) -> bool:
        if not self._queue:
            return self._is_revoked or self._is_closed
        arguments = self._queue[0][2]
        return isinstance(arguments, bytes) or arguments.filled == len(arguments.view)

    def _on_frame(self, kind: int, id: int, value: int, body: bytes) -> None:
        if kind == frames.CALL:
            head = frames.CALL_HEAD.unpack_from(body)
            if head[6]:
                # If there is no room for the arguments, this is the call to blame.
                self._begun[0] = id
            self._queue.append((id, head, frames.Assembly(int(head[6])) if head[6] else body[24:]))
        elif kind == frames.MORE and id == self._running:
            self._credit += value
        elif kind == frames.DEFINE:
            self._definitions[id] = body
        elif kind == frames.FORGET:
            self._definitions.pop(id, None)
            self._functions.pop(id, None)
        elif kind == frames.ANSWER:
            self._answers[id] = body
        elif kind == frames.REVOKE:
            self._queue.clear()
            self._is_revoked = True
        elif kind == frames.CANCEL:
            self._cancelled = id
        elif kind == frames.INFO:
            _inside.told.update(json.loads(body))
            for name, key in (("NODE_RANK", "node"), ("NUM_NODES", "total_nodes")):
                os.environ[f"SKYLIFT_{name}"] = os.environ[f"SKYPILOT_{name}"] = str(_inside.told[key])
        elif kind == frames.CLOSE:
            self._is_closed = True

    def _assembly_for(self, id: int, _: int) -> frames.Assembly | None:
        arguments = self._queue[-1][2] if self._queue and self._queue[-1][0] == id else None
        return arguments if isinstance(arguments, frames.Assembly) else None

    def _send(self, data: bytes) -> None:
        with self._interrupts:
            self._line.send(data)

    def _ask(self, name: str) -> bytes:
        id = zlib.crc32(name.encode())
        with self._interrupts:
            self._line.send(frames.pack(frames.ASK, id, 0, name.encode()))
            self._line.wait(lambda: id in self._answers)
        return self._answers.pop(id)

    def _answer(self, id: int, head: tuple[Any, ...], arguments: bytes | frames.Assembly) -> None:
        interrupts, start = self._interrupts, perf_counter()
        self._begun[0] = self._running = id
        try:
            try:
                interrupts.is_due, interrupts.is_armed = False, True
                kind, payload = frames.RESULT, self._pack(self._run(id, head, arguments))
            finally:
                interrupts.is_armed = False
        except SystemExit as exit:
            self._flush()
            os._exit(exit.code if isinstance(exit.code, int) else int(exit.code is not None))
        except BaseException as error:
            from .._exceptions import describe

            kind, payload = frames.ERROR, dumps(describe(error, _inside.told.get("node", 0)), is_plain=True)
        self._flush()
        if os.getpid() != self._pid:
            os._exit(0)
        self._deliver(kind, id, min(frames.MAX_VALUE, int((perf_counter() - start) * 1e6)), payload)

    def _flush(self) -> None:
        for stream in self._streams:
            try:
                stream.flush()
            except ValueError:
                pass  # The call has closed it.

    @staticmethod
    def _pack(value: object) -> bytes | Parts:
        try:
            return dumps(value, is_plain=type(value) in PLAIN_TYPES)
        except Exception as error:
            raise SkyliftError(f"The result cannot be sent: {error}. Return what it is made from.") from None

    def _deliver(self, kind: int, id: int, value: int, payload: bytes | Parts) -> None:
        if isinstance(payload, Parts):
            self._line.send(frames.pack(frames.BEGIN, id, 0, frames.NUMBER.pack(payload.size)))
            for piece in payload.pieces():
                self._line.send(frames.HEADER.pack(len(piece), frames.DATA, id), piece)
            payload = b""
        self._line.send(frames.HEADER.pack(len(payload), kind | value << 8, id) + payload)

    def _run(self, id: int, head: tuple[Any, ...], arguments: bytes | frames.Assembly) -> object:
        number, _, _, flags, index, of, _ = head
        data = arguments if isinstance(arguments, bytes) else arguments.view
        _inside.part = (index, of) if flags & frames.BROADCAST else None
        function = self._functions.get(number)
        if number == 0:
            body, data = loads(data)
            function = self._load(body)
        elif function is None:
            function = self._functions[number] = self._load(self._definitions[number])
        if not self._plugins:
            return self._invoke(id, flags, function, data)
        with ExitStack() as contexts:
            if _inside.part and not self._has_joined:
                for plugin in self._plugins:
                    plugin.join(_inside.instance_info())
                self._has_joined = True
            for plugin in self._plugins:
                contexts.enter_context(plugin.around_call(_inside.instance_info()))
            return self._invoke(id, flags, function, data)
        return None

    def _load(self, body: bytes) -> Any:
        manifest, plugins, code = pickle.loads(body)
        self._importer.use(*manifest)
        if self._plugins is None:
            loaded = self._unpickle(plugins) if plugins else []
            for plugin in loaded:
                plugin.start(_inside.instance_info())
            self._plugins = loaded
        return self._unpickle(code)

    @staticmethod
    def _unpickle(data: bytes | memoryview) -> Any:
        try:
            return loads(data)
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(f"{error} on the node. {MISSING_MODULE}", name=error.name) from None

    def _invoke(self, id: int, flags: int, function: Callable[..., Any], data: bytes | memoryview) -> object:
        args, kwargs = self._unpickle(data)
        value = function(*args, **kwargs)
        if isinstance(value, _LAZY_TYPES):
            if isinstance(value, CoroutineType):
                return self._await(value)
            value = self._unroll(value) if isinstance(value, AsyncGeneratorType) else value
            if not flags & frames.STREAM:
                return list(value)
        if flags & frames.STREAM:
            self._stream(id, iter(value))
            return None
        return value

    def _await(self, awaitable: Any) -> Any:
        import asyncio

        # One loop for all calls, so that what they keep goes on working.
        self._loop = self._loop or asyncio.new_event_loop()
        task = asyncio.ensure_future(awaitable, loop=self._loop)
        try:
            return self._loop.run_until_complete(task)
        finally:
            if task.cancel():
                with suppress(asyncio.CancelledError):
                    self._loop.run_until_complete(task)

    def _unroll(self, generator: Any) -> Iterator[Any]:
        try:
            while True:
                yield self._await(generator.__anext__())
        except StopAsyncIteration:
            return
        finally:
            self._await(generator.aclose())

    def _stream(self, id: int, items: Iterator[Any]) -> None:
        self._credit = frames.STREAM_WINDOW
        try:
            for item in items:
                payload = self._pack(item)
                self._credit -= frames.STREAM_WINDOW // 2 if isinstance(payload, Parts) else 1
                self._flush()
                with self._interrupts:
                    self._deliver(frames.ITEM, id, 0, payload)
                    self._line.wait(lambda: self._credit > 0 or self._cancelled == id)
                if self._cancelled == id:
                    self._interrupts.is_armed = False
                    return
        finally:
            getattr(items, "close", lambda: None)()
