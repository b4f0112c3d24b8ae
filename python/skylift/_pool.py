import atexit
import os
import threading
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeVar

from . import _archive, _cli, _server
from ._dispatch import Dispatch
from ._errors import SkyliftError
from ._function import Function, entered
from ._session import Session
from ._spec import Settings, Spec

if TYPE_CHECKING:
    from typing_extensions import Unpack

T = TypeVar("T")


def _checked_folder(path: "str | os.PathLike[str]") -> str:
    """Before the work is done rather than after."""
    existing = folder = os.path.abspath(os.path.expanduser(path))
    while not os.path.exists(existing):
        existing = os.path.dirname(existing)
    if not os.path.isdir(existing):
        raise SkyliftError(f"outputs_dir: {existing} is not a folder. Choose another.")
    return folder


class Compute:
    """A pool of nodes that runs functions. It opens in a `with` block, or else when it is first used."""

    __module__ = "skylift"

    def __init__(
        self,
        *specs: Spec,
        name: str | None = None,
        selection: Literal["first", "cheapest"] = "first",
        outputs_dir: "str | os.PathLike[str] | None" = None,
        **settings: "Unpack[Settings]",
    ) -> None:
        """`settings` apply to every spec, and win over those of the config's pool `name`."""
        if not all(isinstance(spec, Spec) for spec in specs):
            raise TypeError(
                'Compute takes Spec objects, or keywords as in Compute(infra="local") and Compute(name="train").'
            )
        common = Spec(**settings).settings
        self._specs = [Spec(**(common | spec.settings)) for spec in specs or [Spec()]]
        self._name, self._selection = name, selection
        self._outputs_dir = None if outputs_dir is None else _checked_folder(outputs_dir)
        self._open: Dispatch | None = None
        self._request: dict[str, Any] = {}
        self._is_closed = False
        self._lock = threading.RLock()
        self._contexts = ExitStack()
        self._pid = os.getpid()

    @property
    def name(self) -> str:
        """As `skylift jobs pool status` lists it; on a cluster of your own, the cluster's."""
        return str(self._dispatch().session.info["name"])

    @property
    def nodes(self) -> int:
        """How many are ready now."""
        return int(self._dispatch().session.info["nodes"])

    @property
    def slots(self) -> int:
        """How many calls can run at once now."""
        return int(self._dispatch().session.info["slots"])

    @property
    def spec(self) -> Spec:
        """The one that was chosen."""
        return self._specs[int(self._dispatch().session.info["choice"])]

    def map(self, fn: "Function[..., T] | Callable[..., T]", *iterables: Iterable[Any]) -> list[T]:
        """Calls `fn` on each item, as many at once as there are slots, and gives the results in order."""
        return list((fn if isinstance(fn, Function) else Function(fn)).map(*iterables) >> self)

    def joblib(self) -> AbstractContextManager[object]:
        """Inside it, what joblib would run in processes runs on this pool."""
        from ._joblib import use_pool

        return use_pool(self)

    def close(self, *, keep: bool | None = None) -> None:
        """Stops the calls that still run, and takes the nodes down unless they are to be kept."""
        if kept := self._close(keep):
            _server.say(kept)

    def __enter__(self) -> "Compute":
        self._is_closed = False
        self._dispatch()
        entered.append(self)
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, stack: object) -> None:
        entered.remove(self)
        try:
            self.close()
        except SkyliftError as fault:
            if error is None:
                raise
            if str(fault) != str(error):
                _server.say(str(fault))

    def _refuse(self, other: object) -> NoReturn:
        if isinstance(other, Function):
            raise TypeError("A pool takes a call, with its brackets: f() >> pool.")
        raise TypeError(
            f"A pool takes a call of a @sky.function, not {type(other).__name__}. "
            "Add that decorator, or for a list of calls write sky.gather(*calls)."
        )

    if not TYPE_CHECKING:
        __rrshift__ = __rmatmul__ = __lt__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a pool stays with its caller")

    def _dispatch(self) -> Dispatch:
        return self._open or self._start()

    def _start(self) -> Dispatch:
        with self._lock:
            if self._open:
                return self._open
            if self._is_closed:
                raise SkyliftError("The pool is closed. Use it inside its `with` block.")
            store_env = {name: value for spec in self._specs for name, value in spec._store_env().items()}
            self._request = _server.caller(store_env) | {
                "specs": [spec._request() | {"name": self._name} for spec in self._specs],
                "selection": self._selection,
                "runtime": _archive.runtime(),
            }
            session = self._connect()
            try:
                plugins = self._specs[session.info["choice"]]._plugins()
                self._open = dispatch = Dispatch(session, self._connect, plugins)
                for plugin in plugins:
                    self._contexts.enter_context(plugin.around_pool(self))
            except BaseException:
                self._open = None
                session.close(None)
                raise
            atexit.register(self.close)
            return dispatch

    def _connect(self) -> Session:
        if os.getpid() != self._pid:
            raise SkyliftError("A pool belongs to the process that made it. Make another in this one.")
        session = Session(self._request, lambda calls: self._open.resubmit(calls) if self._open else None)
        try:
            session.ready.wait()
        except BaseException:
            session.close(None)
            raise
        if not session.info:
            raise session.error or SkyliftError(
                "The server stopped while the pool was opening. Try again.", "unreachable"
            )
        return session

    def _close(self, keep: bool | None) -> str | None:
        """Gives what the user should know of a pool that is kept."""
        with self._lock:
            dispatch, self._open, self._is_closed = self._open, None, True
        if dispatch is None or os.getpid() != self._pid:
            return None
        atexit.unregister(self.close)
        session = dispatch.session
        has_failed = session.is_over
        try:
            self._contexts.close()
            if session.is_over and session.end is None:
                # The server went away, and has left the pool to its time to live.
                if not (self._specs[session.info["choice"]].settings.get("keep") if keep is None else keep):
                    take_down(session.info["name"])
        finally:
            session.close(keep)
            dispatch.finish()
        end = session.end or {}
        for job in end.get("outputs", []):
            if self._outputs_dir:
                _cli.run("download", "--outputs-dir", self._outputs_dir, job["cluster"], str(job["job"]))
            else:
                _server.say(
                    f"To get what the calls left in $SKYLIFT_OUT: skylift download {job['cluster']} {job['job']}"
                )
        if session.error and not has_failed:
            raise session.error
        return end.get("kept")


def take_down(name: str) -> None:
    try:
        _server.request("POST", "/v1/pools/down", {"name": name})
    except SkyliftError as error:
        if error.code != "not_found":
            raise
