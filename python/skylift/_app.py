"""A script's functions, each with resources of its own, for `skylift run`."""

import atexit
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, Generic, NoReturn, ParamSpec, TypeVar

from ._errors import SkyliftError
from ._function import Function
from ._image import Image
from ._pool import Compute, take_down

P = ParamSpec("P")
T = TypeVar("T")
Entrypoint = TypeVar("Entrypoint", bound=Callable[..., Any])

# A pool waits this long for the next call, so that a loop does not start machines anew each time.
_TTL_SECONDS = 60


class AppFunction(Generic[P, T]):
    def __init__(self, app: "App", function: Function[P, T], settings: dict[str, Any]) -> None:
        functools.update_wrapper(self, function.local)
        self.local = function.local
        self._app, self._function, self._settings = app, function, settings

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> NoReturn:
        name = self.local.__name__
        raise SkyliftError(f"Say where it is to run: {name}.remote(...) or {name}.local(...).")

    def remote(self, *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs it on a node of its own, brings back what it left in $SKYLIFT_OUT, and gives its result."""
        app, pending = self._app, self._function(*args, **kwargs)
        usual: dict[str, Any] = {"workdir": os.getcwd(), "ttl": _TTL_SECONDS, "outputs_dir": "out"}
        settings = usual | self._settings | app._bound
        is_gang = not settings.keys().isdisjoint({"framework", "plugins", "roles"})
        if not is_gang:
            settings.setdefault("slots", 1)
        if "cluster" in settings:
            settings.setdefault("nodes", 1)
        pool = Compute(**settings)
        try:
            if "cluster" not in settings:
                app._remember(pool.name)
            if is_gang:
                return (pending @ pool)[0]
            return (pending > pool).result() if pending.is_generator else pending >> pool
        finally:
            pool._close(keep=True)


class App:
    __module__ = "skylift"

    def __init__(self, name: str = "app") -> None:
        self.name = name
        self._entrypoint: Callable[..., Any] | None = None
        self._functions: list[AppFunction[Any, Any]] = []
        self._bound: dict[str, Any] = {}
        self._pools: set[str] = set()

    def function(
        self,
        *misplaced: NoReturn,
        image: Image | None = None,
        gpu: str | None = None,
        num_gpus: int = 1,
        min_gpu_memory: float | None = None,
        min_cpu: float | None = None,
        min_memory: float | None = None,
        min_disk: float | None = None,
        timeout: float | None = None,
        env: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Callable[[Callable[P, T]], AppFunction[P, T]]:
        """Sizes are in GB. `settings` are Compute's."""
        if misplaced:
            raise TypeError('app.function takes brackets and keywords: @app.function() or @app.function(gpu="A100").')
        for name, size in {"min_gpu_memory": min_gpu_memory, "min_cpu": min_cpu, "min_memory": min_memory}.items():
            if not isinstance(size, int | float | None):
                raise TypeError(f"{name} is a number, not {size!r}.")
        kind = gpu or (f"{min_gpu_memory:g}GB+" if min_gpu_memory else None)
        if num_gpus != 1 and kind is None:
            raise SkyliftError('num_gpus needs a kind of GPU. Add gpu="A100" or min_gpu_memory=40.')
        own = {
            "image": image,
            "accelerators": kind and (kind if ":" in kind else f"{kind}:{num_gpus}"),
            "cpus": min_cpu and f"{min_cpu:g}+",
            "memory": min_memory and f"{min_memory:g}+",
            "disk_size": min_disk,
            "envs": env,
        }

        def declare(fn: Callable[P, T]) -> AppFunction[P, T]:
            made = AppFunction(
                self, Function(fn, timeout), {key: value for key, value in own.items() if value} | settings
            )
            self._functions.append(made)
            return made

        return declare

    def local_entrypoint(self, *misplaced: NoReturn) -> Callable[[Entrypoint], Entrypoint]:
        """Marks what `skylift run` calls. Its parameters become flags."""
        if misplaced:
            raise TypeError("app.local_entrypoint takes brackets: @app.local_entrypoint().")

        def declare(fn: Entrypoint) -> Entrypoint:
            if self._entrypoint is not None and self._entrypoint.__name__ != fn.__name__:
                raise SkyliftError(f"{self._entrypoint.__name__} is the app's entrypoint already. Keep only one.")
            self._entrypoint = fn
            return fn

        return declare

    def bind(self, infra: str | None = None, **settings: Any) -> "App":
        """Sets where `remote` runs, as the flags of `skylift run` do. These win over the functions' own settings."""
        self._bound = {key: value for key, value in (settings | {"infra": infra}).items() if value is not None}
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A function that refers to another takes the app along, but has no use for its entrypoint.
        return App, (self.name,)

    def _remember(self, pool: str) -> None:
        if not self._pools:
            atexit.register(self._take_down)
        self._pools.add(pool)

    def _take_down(self) -> None:
        atexit.unregister(self._take_down)
        while self._pools:
            take_down(self._pools.pop())
