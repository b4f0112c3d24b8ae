"""Functions whose calls wait to be sent to a pool, and the operators that send them."""

import functools
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from types import MethodType, ModuleType
from typing import TYPE_CHECKING, Any, Generic, Literal, NoReturn, ParamSpec, Protocol, TypeVar, cast, overload

from ._errors import SkyliftError

if TYPE_CHECKING:
    from ._dispatch import Dispatch
    from ._future import Future
    from ._pool import Compute

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")
Result = TypeVar("Result")

_MAX_TIMEOUT_SECONDS = 40 * 86_400
_MAX_RETRIES = 1000
_YIELDS = 0x20 | 0x200  # inspect.CO_GENERATOR and CO_ASYNC_GENERATOR

#: The pools whose `with` blocks are under way, for `>> sky`.
entered: list["Compute"] = []


def _dispatch(target: Any) -> "Dispatch":
    if isinstance(target, ModuleType) and target.__name__ == "skylift":
        if not entered:
            raise SkyliftError("No pool is open. Put this inside `with sky.Compute(...)`.")
        target = entered[-1]
    if isinstance(target, type) or not hasattr(target, "_dispatch"):
        raise TypeError(
            f"A call goes to a pool from sky.Compute(...), not to {type(target).__name__}. "
            "To run it here, use .local(...)."
        )
    dispatch: Dispatch = target._dispatch()
    return dispatch


def _checked_timeout(seconds: float | None) -> float | None:
    if seconds is not None and (isinstance(seconds, str) or not 0 < seconds <= _MAX_TIMEOUT_SECONDS):
        raise ValueError(f"A timeout is a number of seconds above 0 and up to 40 days, not {seconds!r}.")
    return seconds


def _checked_retries(count: int | None) -> int | None:
    if count is not None and not (isinstance(count, int) and 0 <= count <= _MAX_RETRIES):
        raise ValueError(f"retries is a whole number from 0 to {_MAX_RETRIES}, not {count!r}.")
    return count


class Pending(Generic[T]):
    """A call that has not been sent. `>>` runs it, `>` starts it, `@` runs it on every node, and `&` groups it."""

    __slots__ = ("args", "fn", "kwargs", "retries", "timeout")

    def __init__(
        self,
        fn: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        timeout: float | None = None,
        retries: int | None = None,
    ) -> None:
        self.fn, self.args, self.kwargs, self.timeout, self.retries = fn, args, kwargs, timeout, retries

    @property
    def name(self) -> str:
        return getattr(self.fn, "__name__", "the function")

    @property
    def is_generator(self) -> bool:
        fn = self.fn
        while not getattr(getattr(fn, "__code__", None), "co_flags", 0) & _YIELDS:
            if not hasattr(fn, "__wrapped__"):
                return False
            fn = fn.__wrapped__
        return True

    def with_timeout(self, seconds: float) -> "Pending[T]":
        """It is stopped, with TimeoutError, once it has run this long."""
        return Pending(self.fn, self.args, self.kwargs, _checked_timeout(seconds), self.retries)

    def with_retries(self, count: int) -> "Pending[T]":
        """It runs again, up to this many times, if its node is lost or its worker crashes."""
        return Pending(self.fn, self.args, self.kwargs, self.timeout, _checked_retries(count))

    def __rshift__(self, pool: "Compute | ModuleType") -> T:
        result: T = _dispatch(pool).run(self)
        return result

    def __gt__(self, pool: "Compute | ModuleType") -> "Future[T]":
        return _dispatch(pool).promise([self], is_group=False)

    def __matmul__(self, pool: "Compute | ModuleType") -> list[T]:
        return _dispatch(pool).broadcast(self)

    @overload
    def __and__(self, other: "Pending[U]") -> "Group[tuple[T, U]]": ...
    @overload
    def __and__(self, other: "Group[Any]") -> "Group[tuple[Any, ...]]": ...
    def __and__(self, other: "Pending[Any] | Group[Any]") -> "Group[Any]":
        return Group([self]) & other

    def __repr__(self) -> str:
        return f"<call of {self.name}, not sent: add `>> pool`>"

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(f"This call of {self.name} has not been sent. For its result, add `>> pool`.")

    if not TYPE_CHECKING:
        __bool__ = __iter__ = __getitem__ = __float__ = __int__ = __await__ = result = _refuse
        __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse

    def __format__(self, spec: str) -> str:
        return self._refuse() if spec else repr(self)


class Group(Generic[Result]):
    """Calls that run at the same time. The first to fail stops the rest."""

    def __init__(
        self, items: Sequence[Pending[Any]], stream: bool = False, ordered: bool = True, timeout: float | None = None
    ) -> None:
        self.items, self.stream, self.ordered, self.timeout = tuple(items), stream, ordered, timeout

    def with_timeout(self, seconds: float) -> "Group[Result]":
        """All are stopped, with TimeoutError, this long after they were sent."""
        return Group(self.items, self.stream, self.ordered, _checked_timeout(seconds))

    def __and__(self, other: "Pending[Any] | Group[Any]") -> "Group[tuple[Any, ...]]":
        if not isinstance(other, Pending | Group):
            raise TypeError("`&` joins calls that have not been sent. Write (a() & b()) >> pool, with the brackets.")
        more = other.items if isinstance(other, Group) else (other,)
        return Group(self.items + more, self.stream, self.ordered, self.timeout)

    def __rshift__(self, pool: "Compute | ModuleType") -> Result:
        ordered = self.ordered or not self.stream
        results: Any = _dispatch(pool).gather(self.items, self.timeout, ordered=ordered, copy=self.stream)
        return cast(Result, results if self.stream else tuple(results))

    def __gt__(self, pool: "Compute | ModuleType") -> "Future[tuple[Any, ...]]":
        return _dispatch(pool).promise(self.items, is_group=True, timeout=self.timeout)

    def __matmul__(self, pool: object) -> NoReturn:
        raise TypeError("`@` runs one call on every node. To spread several over the pool, use `>>`.")

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Pending[Any]]:
        return iter(self.items)


class Function(Generic[P, T]):
    """Calling it gives a Pending. `local` is the plain function."""

    def __init__(self, fn: Callable[P, T], timeout: float | None = None, retries: int | None = None) -> None:
        if not callable(fn):
            raise TypeError(f"{fn!r} is not a function. Options go by name, as in @sky.function(timeout=60).")
        functools.update_wrapper(self, fn)
        self.local = fn
        self._timeout, self._retries = _checked_timeout(timeout), _checked_retries(retries)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> Pending[T]:
        return Pending(self.local, args, kwargs, self._timeout, self._retries)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else Function(MethodType(self.local, instance), self._timeout, self._retries)

    def map(self, *iterables: Iterable[Any]) -> Group[tuple[T, ...]]:
        """A call for each item, or for each tuple of several iterables' items."""
        return Group(
            [Pending(self.local, args, {}, self._timeout, self._retries) for args in zip(*iterables, strict=False)]
        )


class _Decorator(Protocol):
    @overload
    def __call__(self, fn: Callable[P, Coroutine[Any, Any, T]], /) -> Function[P, T]: ...
    @overload
    def __call__(self, fn: Callable[P, T], /) -> Function[P, T]: ...


@overload
def function(fn: Callable[P, Coroutine[Any, Any, T]], /) -> Function[P, T]: ...
@overload
def function(fn: Callable[P, T], /) -> Function[P, T]: ...
@overload
def function(*, timeout: float | None = None, retries: int | None = None) -> _Decorator: ...
def function(fn: Any = None, /, *, timeout: float | None = None, retries: int | None = None) -> Any:
    """Makes a function one that runs on a pool."""
    return (
        functools.partial(Function, timeout=timeout, retries=retries) if fn is None else Function(fn, timeout, retries)
    )


@overload
def gather(*pendings: Pending[T], stream: Literal[False] = False, ordered: bool = True) -> Group[tuple[T, ...]]: ...
@overload
def gather(*pendings: Pending[T], stream: Literal[True], ordered: bool = True) -> Group[Iterator[T]]: ...
def gather(*pendings: Pending[Any], stream: bool = False, ordered: bool = True) -> Group[Any]:
    """Groups calls. With `stream`, `>>` gives an iterator; unless `ordered`, that gives results as they come."""
    for other in pendings:
        if not isinstance(other, Pending):
            raise TypeError(
                f"gather takes calls of a @sky.function, not {type(other).__name__}. For a list, write gather(*calls)."
            )
    return Group(pendings, stream, ordered)
