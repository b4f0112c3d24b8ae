"""A function that runs once for each GPU, on a pool made for the one call."""

import functools
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, Generic, ParamSpec, TypeVar

from . import _server
from ._function import Pending
from ._image import Image
from ._modules import OwnModules
from ._pool import Compute
from ._spec import ANY_GPU, Spec

P = ParamSpec("P")
T = TypeVar("T")
Result = TypeVar("Result")


class Distributed(Generic[P, T, Result]):
    """Calling it runs the plain function here. `distributed` runs it on the GPUs."""

    def __init__(self, fn: Callable[P, T], launch: Callable[[Pending[T]], Result]) -> None:
        functools.update_wrapper(self, fn)
        self.local, self._launch = fn, launch

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.local(*args, **kwargs)

    def distributed(self, *args: P.args, **kwargs: P.kwargs) -> Result:
        return self._launch(Pending(self.local, args, kwargs))


def _fetch_modules(names: list[str]) -> None:
    """Ray's workers cannot ask the caller for a module, so each node gets them all before the driver starts."""
    for name in names:
        with suppress(ImportError, ValueError):
            find_spec(name)


def _check_count(gpus: object, decorator: str) -> None:
    if not isinstance(gpus, int) or gpus < 0:
        raise TypeError(f"sky.{decorator} needs a number of GPUs, as in @sky.{decorator}(gpus=8), not {gpus!r}.")


def _on_ranks(pending: Pending[T], gpus: int, gpu_type: str | None, remote: bool, settings: dict[str, Any]) -> list[T]:
    settings = dict(settings)
    timeout, nodes = settings.pop("timeout", None), settings.pop("nodes", None)
    if nodes and gpus % nodes:
        raise ValueError(f"{gpus} GPUs cannot be shared evenly among {nodes} nodes. Change gpus or nodes.")
    if not remote and "cluster" not in settings:
        settings.setdefault("infra", "local")
    is_local = settings.get("infra") == "local"
    if not is_local and "cluster" not in settings:
        settings.setdefault("image", Image.snapshot())
    # As few nodes as will hold them.
    counts = [nodes] if nodes else [count for count in range(1, gpus + 1) if gpus % count == 0]
    if "cluster" in settings:
        from ._tasks import status

        has = next((cluster["num_nodes"] for cluster in status() if cluster["name"] == settings["cluster"]), 1)
        counts = [count for count in counts if count <= has][-1:]
    specs = [Spec(nodes=count, accelerators=f"{gpu_type or ANY_GPU}:{gpus // count}") for count in counts if gpus]
    if not gpus:
        specs = [Spec(nodes=nodes)]
    elif is_local and not remote and "cluster" not in settings:
        # Ray has one rank for each node.
        count = nodes or (gpus if settings["framework"] == "ray" else 1)
        specs.append(Spec(nodes=count, slots=None if settings["framework"] == "ray" else gpus // count))
    with Compute(*specs, **settings) as pool:
        if gpus and "accelerators" not in pool.spec.settings:
            _server.say(f"This machine does not have {gpus} free GPUs, so the ranks run on its CPUs.")
        if settings["framework"] == "ray":
            _, own = OwnModules().manifest()
            wanted = [name for name, is_plain_folder in own.items() if name in sys.modules or not is_plain_folder]
            Pending(_fetch_modules, (wanted,), {}) @ pool
        return (pending.with_timeout(timeout) if timeout else pending) @ pool


def distributed(
    gpus: int, gpu_type: str | None = None, *, remote: bool = False, framework: Any = "torch", **settings: Any
) -> Callable[[Callable[P, T]], Distributed[P, T, list[T]]]:
    """Runs a rank for each GPU, with the framework's variables set, and gives their results in order.

    `settings` are Compute's, and `timeout`. A remote run with no image gets a snapshot of this Python's packages.
    """
    _check_count(gpus, "distributed")
    all_settings = settings | {"framework": framework}
    return lambda fn: Distributed(fn, lambda pending: _on_ranks(pending, gpus, gpu_type, remote, all_settings))


def _drive(fn: Callable[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> T | None:
    if os.environ["SKYLIFT_RANK"] != "0":
        return None
    import ray

    try:
        return fn(*args, **kwargs)
    finally:
        ray.shutdown()


def ray_launch(
    gpus: int, gpu_type: str | None = None, *, remote: bool = False, **settings: Any
) -> Callable[[Callable[P, T]], Distributed[P, T, T]]:
    """Starts a Ray cluster on the nodes, and runs the function on its head as the driver."""
    _check_count(gpus, "ray_launch")

    def launch(pending: Pending[T]) -> T:
        driver: Pending[T] = Pending(_drive, (pending.fn, pending.args, pending.kwargs), {})
        return _on_ranks(driver, gpus, gpu_type, remote, settings | {"framework": "ray"})[0]

    return lambda fn: Distributed(fn, launch)
