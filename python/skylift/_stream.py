import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from . import _frames as frames
from ._call import Call, value_of

T = TypeVar("T")
_END = object()


class Stream(Generic[T]):
    """A remote generator's items, for `for` or `async for`. Closing or dropping it stops the generator."""

    def __init__(self, call: Call, send: Callable[[bytes], None], stop: Callable[[], None]) -> None:
        self._call = call
        self._send = send
        self._stop = weakref.finalize(self, stop)
        self._stop.atexit = False

    def __iter__(self) -> "Stream[T]":
        return self

    def __next__(self) -> T:
        if not self._stop.alive:
            raise StopIteration
        try:
            _, kind, _, body = self._call.inbox.get()
            if kind == frames.ITEM:
                # A long item has used half of the window.
                cost = 1 if isinstance(body, bytes) else frames.STREAM_WINDOW // 2
                self._send(frames.pack(frames.MORE, self._call.id, cost))
            value: T = value_of(kind, body)
        except BaseException:
            self.close()
            raise
        if kind == frames.ITEM:
            return value
        self._stop.detach()
        raise StopIteration

    def __aiter__(self) -> "Stream[T]":
        return self

    async def __anext__(self) -> Any:
        import asyncio

        try:
            value = await asyncio.to_thread(next, self, _END)
        except asyncio.CancelledError:
            self.close()
            raise
        if value is _END:
            raise StopAsyncIteration
        return value

    def close(self) -> None:
        self._stop()
