"""Call a function, and it runs on the GPUs. What is exported here is kept working in every later release."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._version import __version__

if TYPE_CHECKING:
    from . import checkpoint, plugins
    from ._app import App
    from ._distributed import distributed, ray_launch
    from ._errors import NodeLost, RemoteError, SkyliftError, WorkerCrashed
    from ._function import Function, Group, Pending, function, gather
    from ._future import Future
    from ._image import Image
    from ._inside import InstanceInfo, instance_info, log, shard
    from ._pool import Compute
    from ._spec import Spec
    from ._storage import Storage, Volume
    from ._tasks import Job, down, exec, launch, status
else:
    # Each part is loaded when it is first used, so that scripts and workers start quickly.
    _homes = {
        "_app": "App",
        "_distributed": "distributed ray_launch",
        "_errors": "NodeLost RemoteError SkyliftError WorkerCrashed",
        "_function": "Function Group Pending function gather",
        "_future": "Future",
        "_image": "Image",
        "_inside": "InstanceInfo instance_info log shard",
        "_pool": "Compute",
        "_spec": "Spec",
        "_storage": "Storage Volume",
        "_tasks": "Job down exec launch status",
    }

    def __getattr__(name: str) -> object:
        if name in ("checkpoint", "plugins"):
            return import_module(f".{name}", __name__)
        for home, names in _homes.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f".{home}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module 'skylift' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)


__all__ = [
    "App",
    "Compute",
    "Function",
    "Future",
    "Group",
    "Image",
    "InstanceInfo",
    "Job",
    "NodeLost",
    "Pending",
    "RemoteError",
    "SkyliftError",
    "Spec",
    "Storage",
    "Volume",
    "WorkerCrashed",
    "__version__",
    "checkpoint",
    "distributed",
    "down",
    "exec",
    "function",
    "gather",
    "instance_info",
    "launch",
    "log",
    "plugins",
    "ray_launch",
    "shard",
    "status",
]
