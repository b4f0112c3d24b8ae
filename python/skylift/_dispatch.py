"""The ways of sending calls to a pool and waiting for them."""

import _thread
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any

from . import _frames as frames
from ._call import RAISE, Call, Reply, value_of
from ._definitions import Definition, Definitions
from ._errors import SkyliftError
from ._future import Future, Promise
from ._payload import PLAIN_TYPES, dumps
from ._session import Session
from ._stream import Stream

if TYPE_CHECKING:
    from ._function import Pending

# The server keeps definitions in memory, so a larger function travels with each call's arguments.
_MAX_DEFINITION_BYTES = 16 * 1024 * 1024
# The first calls of a long list are under way while the rest are pickled.
_BATCH_CALLS = 256


def _timed_out(seconds: float) -> TimeoutError:
    return TimeoutError(f"The calls were stopped at their timeout of {seconds:g}s.")


class Dispatch:
    def __init__(self, session: Session, reopen: Callable[[], Session], plugins: Sequence[object]) -> None:
        self.session = session
        self._reopen = reopen
        self._definitions = Definitions(plugins)
        self._reopening = threading.Lock()
        self._promised: SimpleQueue[Reply] = SimpleQueue()
        self._keeper: threading.Thread | None = None

    def run(self, pending: "Pending[Any]") -> Any:
        inbox: SimpleQueue[Reply] = SimpleQueue()
        definition = self._definitions.of(pending.fn)
        if pending.is_generator:
            call = self._call(pending, definition, inbox, flags=frames.STREAM, copy=True)
            self.submit([call])
            # The garbage collector may stop it from anywhere, even from inside the session's lock.
            return Stream(call, lambda data: self.session.send(data), lambda: self._cancel_soon(call))
        call = self._call(pending, definition, inbox)
        try:
            self.submit([call])
            _, kind, _, body = inbox.get()
        except BaseException:
            self.session.cancel([call])
            raise
        return value_of(kind, body)

    def broadcast(self, pending: "Pending[Any]") -> list[Any]:
        inbox: SimpleQueue[Reply] = SimpleQueue()
        call = self._call(pending, self._definitions.of(pending.fn), inbox, flags=frames.BROADCAST)
        values: list[Any] = []
        left = -1
        try:
            self.submit([call])
            while left:
                _, kind, index, body = inbox.get()
                if kind == frames.FANOUT:
                    values, left = [None] * index, index
                else:
                    values[index] = value_of(kind, body)
                    left -= 1
        except BaseException:
            self.session.cancel([call])
            raise
        return values

    def gather(
        self, pendings: Sequence["Pending[Any]"], timeout: float | None, *, ordered: bool, copy: bool
    ) -> Iterator[Any]:
        """The calls start at once. The first failure, or dropping the iterator, stops the rest."""
        inbox: SimpleQueue[Reply] = SimpleQueue()
        calls: list[Call] = []
        deadline = None if timeout is None else time.monotonic() + timeout

        def results() -> Iterator[Any]:
            early: dict[int, Any] = {}
            given = 0
            try:
                self._submit_all(pendings, calls, inbox, lambda at: at, copy)
                yield None
                while given < len(calls):
                    try:
                        call, kind, _, body = inbox.get(timeout=deadline and max(0, deadline - time.monotonic()))
                    except Empty:
                        raise _timed_out(timeout or 0) from None
                    early[call.owner if ordered else given] = value_of(kind, body)
                    while given in early:
                        given += 1
                        yield early.pop(given - 1)
            except GeneratorExit:
                self._cancel_soon(*calls)
                raise
            except BaseException:
                self.session.cancel(calls)
                raise

        started = results()
        next(started)
        return started

    def promise(
        self, pendings: Sequence["Pending[Any]"], *, is_group: bool, timeout: float | None = None
    ) -> Future[Any]:
        calls: list[Call] = []
        promise = Promise(len(pendings) if is_group else None, lambda: self.session.cancel(calls))
        if self._keeper is None:
            self._keeper = threading.Thread(target=self._keep_promises, daemon=True)
            self._keeper.start()
        try:
            self._submit_all(pendings, calls, self._promised, lambda at: (promise, at), True)
        except BaseException:
            self.session.cancel(calls)
            raise
        if timeout is not None:
            promise.limit(timeout, _timed_out(timeout))
        return promise.future

    def submit(self, calls: list[Call]) -> None:
        while not self.session.submit(calls):
            with self._reopening:
                session = self.session
                if session.is_over and session.end is not None:
                    raise session.error or SkyliftError("The pool is closed. Use it inside its `with` block.")
                if session.is_over:
                    self.session = self._reopen()

    def resubmit(self, calls: list[Call]) -> None:
        try:
            self.submit(calls)
        except Exception as error:
            for call in calls:
                call.inbox.put((call, RAISE, 0, error))

    def finish(self) -> None:
        """Once the session is over: returns when every future is done."""
        if self._keeper:
            self._promised.put((Call(None, b"", 0, 0, 0, self._promised, None), RAISE, 0, None))
            if self._keeper is not threading.current_thread():
                self._keeper.join()

    def _keep_promises(self) -> None:
        """Not in the session's own thread, which a large result or a slow callback would hold up."""
        while True:
            call, kind, _, body = self._promised.get()
            if call.owner is None:
                return
            (promise, at), call.owner = call.owner, None
            promise.settle(at, kind, body)
            del promise, body

    def _cancel_soon(self, *calls: Call) -> None:
        if not self.session.is_over:
            _thread.start_new_thread(self.session.cancel, (calls,))

    def _submit_all(
        self,
        pendings: Sequence["Pending[Any]"],
        calls: list[Call],
        inbox: "SimpleQueue[Reply]",
        owner_of: Callable[[int], object],
        copy: bool,
    ) -> None:
        definitions: dict[int, Definition] = {}
        for start in range(0, len(pendings), _BATCH_CALLS):
            for at, pending in enumerate(pendings[start : start + _BATCH_CALLS], start):
                key = id(pending.fn)
                definition = definitions.get(key) or definitions.setdefault(key, self._definitions.of(pending.fn))
                calls.append(self._call(pending, definition, inbox, owner_of(at), 0, copy))
            self.submit(calls[start:])

    @staticmethod
    def _call(
        pending: "Pending[Any]",
        definition: Definition,
        inbox: "SimpleQueue[Reply]",
        owner: object = None,
        flags: int = 0,
        copy: bool = False,
    ) -> Call:
        args, kwargs = pending.args, pending.kwargs
        is_plain = PLAIN_TYPES.issuperset(map(type, args)) and (
            not kwargs or PLAIN_TYPES.issuperset(map(type, kwargs.values()))
        )
        try:
            payload = dumps((args, kwargs), is_plain=is_plain, copy=copy)
        except Exception as error:
            raise SkyliftError(
                f"An argument of {pending.name} cannot be sent: {error}. Pass what it is made from."
            ) from None
        if len(definition.body) > _MAX_DEFINITION_BYTES:
            inner = payload if isinstance(payload, bytes) else b"".join(payload.views)
            payload = dumps((pickle.PickleBuffer(definition.body), pickle.PickleBuffer(bytearray(inner))))
        is_apart = len(definition.body) <= _MAX_DEFINITION_BYTES
        timeout_ms = 0 if pending.timeout is None else max(1, round(pending.timeout * 1000))
        return Call(definition if is_apart else None, payload, flags, timeout_ms, pending.retries, inbox, owner)
