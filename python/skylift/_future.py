import concurrent.futures
import threading
from collections.abc import Callable, Generator
from contextlib import suppress
from typing import Any, TypeVar

from ._call import value_of
from ._server import say

T = TypeVar("T")


class Future(concurrent.futures.Future[T]):
    """A result to come. It can be awaited, and `cancel` stops the call even if it is running."""

    __module__ = "skylift"

    def __init__(self, stop: Callable[[], None]) -> None:
        super().__init__()
        self._stop = stop
        self._is_read = False

    def __del__(self) -> None:
        error = None if self._is_read or not self.done() or self.cancelled() else self.exception()
        if error is not None and not isinstance(error, concurrent.futures.CancelledError):
            say(f"A call failed, and its future was never read: {error!r}")

    def exception(self, timeout: float | None = None) -> BaseException | None:
        error = super().exception(timeout)
        self._is_read = True
        return error

    def cancel(self) -> bool:
        was_done = self.done()
        if super().cancel() and not was_done:
            self._stop()
            # This is what wakes `concurrent.futures.wait`.
            self.set_running_or_notify_cancel()
        return self.cancelled()

    def result(self, timeout: float | None = None) -> T:
        try:
            return super().result(timeout)
        except KeyboardInterrupt:
            self.cancel()
            raise
        finally:
            self._is_read = self.done()

    def __await__(self) -> Generator[Any, None, T]:
        import asyncio

        return asyncio.wrap_future(self).__await__()


class Promise:
    """The other end of a future: of one call, or of a group's tuple."""

    __slots__ = ("future", "left", "stop", "values")

    def __init__(self, count: int | None, stop: Callable[[], None]) -> None:
        self.future: Future[Any] = Future(stop)
        self.values: list[Any] | None = None if count is None else [None] * count
        self.left = count or 0
        self.stop = stop
        if count == 0:
            self.future.set_result(())

    def settle(self, at: int, kind: int, body: Any) -> None:
        if self.future.done():
            return
        try:
            value = value_of(kind, body)
        except BaseException as error:
            return self.fail(error)
        if self.values is not None:
            self.values[at] = value
            self.left -= 1
        if self.left == 0:
            with suppress(concurrent.futures.InvalidStateError):
                self.future.set_result(value if self.values is None else tuple(self.values))

    def fail(self, error: BaseException) -> None:
        if self.values is not None:
            self.stop()
        with suppress(concurrent.futures.InvalidStateError):
            self.future.set_exception(error)

    def limit(self, seconds: float, error: BaseException) -> None:
        timer = threading.Timer(seconds, self.fail, [error])
        timer.daemon = True
        timer.start()
        self.future.add_done_callback(lambda _: timer.cancel())
