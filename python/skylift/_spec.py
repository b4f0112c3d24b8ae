import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from ._errors import SkyliftError

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ._image import Image
    from ._storage import Volume
    from .plugins import Plugin


class Settings(TypedDict, total=False):
    infra: str | None
    accelerators: str | Sequence[str] | Mapping[str, float] | None
    cpus: float | str | None
    memory: float | str | None
    disk_size: float | str | None
    max_hourly_cost: float | None
    allocation: Literal["on-demand", "spot", "spot-if-available"]
    resources: Mapping[str, Any]
    nodes: int | tuple[int, int] | None
    slots: int | None
    cluster: str | None
    image: "Image | None"
    volumes: Sequence["Volume"]
    plugins: Sequence["Plugin"]
    setup: str
    workdir: "str | os.PathLike[str] | Mapping[str, str] | None"
    file_mounts: Mapping[str, Any]
    envs: Mapping[str, Any]
    secrets: Mapping[str, str] | Sequence[str]
    framework: str | Mapping[str, str] | Sequence[str | Mapping[str, str]]
    roles: Mapping[str, Mapping[str, Any] | None]
    checkpoint: bool | Mapping[str, Any]
    retries: int
    ttl: float | str
    keep: bool
    idle: float | str


#: Other tools' words for the same things.
_ALIASES = {
    "provider": "infra",
    "accelerator": "accelerators",
    "gpu": "accelerators",
    "gpus": "accelerators",
    "daemon": "keep",
    "num_nodes": "nodes",
}


ANY_GPU = "1GB+"
#: The lists that never reach the server: a method of each item, and an example.
_LISTS = {"volumes": ("_entry", 'sky.Volume("data", "/data")'), "plugins": ("transform", "sky.plugins.torch()")}


def _check_lists(settings: Mapping[str, Any]) -> None:
    for name, (method, example) in _LISTS.items():
        items = settings.get(name, ())
        if not isinstance(items, Sequence) or any(
            isinstance(each, type) or not hasattr(each, method) for each in items
        ):
            raise TypeError(f"{name} is a list such as [{example}], not {items!r}.")


def _secrets(names: Sequence[str]) -> dict[str, str]:
    for name in names:
        if name not in os.environ:
            raise SkyliftError(
                f"secrets: {name} is not in this program's environment. Set it, or give a dict with its value."
            )
    return {name: os.environ[name] for name in names}


class Spec:
    """One kind of pool. `Compute` takes several as alternatives."""

    def __init__(self, **settings: "Unpack[Settings]") -> None:
        self.settings: dict[str, Any] = {
            _ALIASES.get(key, key): value for key, value in settings.items() if value is not None
        }
        _check_lists(self.settings)
        if isinstance(count := self.settings.get("accelerators"), int):
            self.settings["accelerators"] = f"{ANY_GPU}:{count}" if count else {}

    def _plugins(self) -> list["Plugin"]:
        return list(self.settings.get("plugins", ()))

    def _store_env(self) -> dict[str, str]:
        storages = [volume.storage for volume in self.settings.get("volumes", ()) if volume.storage]
        return {name: value for storage in storages for name, value in storage._env.items()}

    def _request(self) -> dict[str, Any]:
        """The server checks every field."""
        fields = {key: value for key, value in self.settings.items() if key not in ("image", "volumes", "plugins")}
        plugins, image = self._plugins(), self.settings.get("image")
        if plugins or image is not None:
            from ._image import for_plugins

            fields["image"] = for_plugins(image, plugins)
        if stacked := [plugin.framework for plugin in plugins if plugin.framework]:
            own = fields.get("framework", [])
            fields["framework"] = [*([own] if isinstance(own, str | Mapping) else own), *stacked]
        if volumes := self.settings.get("volumes"):
            fields["file_mounts"] = {
                **fields.get("file_mounts", {}),
                **{volume.mount: volume._entry() for volume in volumes},
            }
        if isinstance(fields.get("secrets"), list | tuple):
            fields["secrets"] = _secrets(fields["secrets"])
        return fields

    def __repr__(self) -> str:
        shown = {key: "..." if key == "secrets" else value for key, value in self.settings.items()}
        return f"Spec({', '.join(f'{key}={value!r}' for key, value in shown.items())})"
