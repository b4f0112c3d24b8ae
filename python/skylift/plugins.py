"""Frameworks for a pool. Each installs its package if need be, sets the ranks' variables, and joins them."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ._image import Image
    from ._inside import InstanceInfo
    from ._pool import Compute

__all__ = ["Plugin", "jax", "joblib", "keras", "ray", "tensorflow", "torch"]


class Plugin:
    """Subclass this to add your own. It is pickled and sent to the workers. Plug-ins apply in the order listed."""

    #: What a task's `framework` takes: a name, or `start` and `stop` scripts. With one, `@` reaches every rank.
    framework: str | Mapping[str, str] | None = None
    #: Modules that it needs, each with the requirement that installs it.
    packages: Mapping[str, str] = {}

    def transform(self, image: "Image") -> "Image":
        return image

    def around_pool(self, pool: "Compute") -> AbstractContextManager[object]:
        """In the caller, for as long as the pool is open."""
        return nullcontext()

    def start(self, info: "InstanceInfo") -> None:
        """In each worker, before its first call."""

    def join(self, info: "InstanceInfo") -> None:
        """In each worker, before its first broadcast, when every rank is there."""

    def around_call(self, info: "InstanceInfo") -> AbstractContextManager[object]:
        return nullcontext()


class torch(Plugin):
    """Starts the default process group: NCCL on GPUs, and Gloo without."""

    framework = "torch"
    packages = {"torch": "torch"}

    def __init__(self, backend: str | None = None) -> None:
        self.backend = backend

    def join(self, info: "InstanceInfo") -> None:
        import torch
        import torch.distributed as distributed

        if "RANK" in os.environ and not distributed.is_initialized():
            has_gpus = torch.cuda.is_available()
            if has_gpus:
                torch.cuda.set_device(info.local_rank % torch.cuda.device_count())
            distributed.init_process_group(self.backend or ("nccl" if has_gpus else "gloo"))


class jax(Plugin):
    """Calls `jax.distributed.initialize`. `cuda` is the wheel's extra, such as "cuda12"."""

    framework = "jax"

    def __init__(self, cuda: str | None = None) -> None:
        self.packages = {"jax": f"jax[{cuda}]" if cuda else "jax"}

    def join(self, info: "InstanceInfo") -> None:
        import jax

        if "JAX_PROCESS_ID" in os.environ:
            jax.distributed.initialize()


class tensorflow(Plugin):
    """Sets TF_CONFIG, which TensorFlow's strategies read."""

    framework = "tensorflow"
    packages = {"tensorflow": "tensorflow"}


class keras(Plugin):
    """Has Keras use `backend`. By default that is the framework stacked with it, or else TensorFlow."""

    framework = "keras"

    def __init__(self, backend: str | None = None) -> None:
        self.backend = backend
        self.packages = {"keras": "keras"} | ({backend: backend} if backend else {})

    def transform(self, image: "Image") -> "Image":
        return image.env({"KERAS_BACKEND": self.backend}) if self.backend else image


class ray(Plugin):
    """Starts a Ray cluster on the pool's nodes, which `ray.init()` finds."""

    framework = "ray"
    packages = {"ray": "ray"}


class joblib(Plugin):
    """Has joblib, and so scikit-learn, use the pool for as long as it is open."""

    packages = {"joblib": "joblib"}

    def around_pool(self, pool: "Compute") -> AbstractContextManager[object]:
        return pool.joblib()
