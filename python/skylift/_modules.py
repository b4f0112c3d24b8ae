"""The caller's own modules: those that are neither Python's nor installed. Workers fetch them as they import them."""

import os
import pickle
import sys
import time
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

_MAX_PACKAGE_BYTES = 24 * 1024 * 1024
_MAX_DATA_FILE_BYTES = 1024 * 1024
_MAX_FILES = 20_000
_RESCAN_SECONDS = 1.0
_CODE = (".py", ".so")
_SECRETS = (".pem", ".key", "credentials.json", "id_rsa", "id_ed25519")
_NEVER = {"skylift", "cloudpickle", "__main__", "__mp_main__", "sitecustomize", "usercustomize", "setup"}
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep

#: A number that goes up when a module is reloaded, and each name with whether it is only a folder without __init__.py.
Manifest = tuple[int, dict[str, bool]]


def _is_own(path: str) -> bool:
    return not f"{path}{os.sep}".startswith(_STANDARD_LIBRARY) and not {"site-packages", "dist-packages"} & set(
        path.split(os.sep)
    )


def _places(spec: ModuleSpec | None) -> list[str]:
    if spec is None:
        return []
    return list(spec.submodule_search_locations or ([spec.origin] if spec.has_location and spec.origin else []))


def _spec_of(name: str) -> ModuleSpec | None:
    try:
        return find_spec(name)
    except (ImportError, ValueError, AttributeError):
        return None


def _candidates() -> Iterator[str]:
    yield from [name for name in list(sys.modules) if "." not in name and name not in sys.stdlib_module_names]
    for folder in filter(_is_own, [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]):
        try:
            with os.scandir(folder) as entries:
                found = (entry for entry, _ in zip(entries, range(_MAX_FILES), strict=False))
                yield from [
                    entry.name.partition(".")[0] for entry in found if entry.name.endswith(_CODE) or entry.is_dir()
                ]
        except OSError:
            continue


def _files(folder: str, takes_data: bool) -> Iterator[str]:
    for count, (parent, inner, names) in enumerate(os.walk(folder, followlinks=True)):
        inner[:] = [name for name in inner if name[0] != "." and name not in ("__pycache__", "node_modules")]
        if count > _MAX_FILES or "pyvenv.cfg" in names:
            inner.clear()
            continue
        for name in names:
            path = os.path.join(parent, name)
            if name[0] != "." and os.path.isfile(path) and not name.endswith(_SECRETS):
                if name.endswith(_CODE) or (takes_data and os.path.getsize(path) <= _MAX_DATA_FILE_BYTES):
                    yield path


def pack(name: str) -> bytes:
    """A top-level module or package, as a pickled dict of paths and contents, or the text of why not."""
    spec, files, room = _spec_of(name), {}, _MAX_PACKAGE_BYTES
    try:
        for place in filter(_is_own, _places(spec)):
            is_package = os.path.isdir(place)
            paths = _files(place, takes_data=bool(spec and spec.origin)) if is_package else [place]
            for path in sorted(paths, key=lambda path: not path.endswith(_CODE)):
                if os.path.getsize(path) <= room:
                    inside = os.path.join(name, os.path.relpath(path, place)) if is_package else os.path.basename(path)
                    with open(path, "rb") as file:
                        files[inside] = file.read()
                    room -= len(files[inside]) + len(inside) + 16
                elif path.endswith(_CODE):
                    return pickle.dumps(f"The code of {name} is over the limit of 24 MiB. Install it in the image.")
    except OSError as error:
        return pickle.dumps(f"The caller cannot read {name}: {error}")
    return pickle.dumps(files)


class OwnModules:
    def __init__(self) -> None:
        self._manifest: Manifest = (0, {})
        self._loaded: list[tuple[ModuleType, ModuleSpec | None]] = []
        self._seen = (0, 0.0)

    def manifest(self) -> Manifest:
        """The same object for as long as nothing has changed."""
        epoch, names = self._manifest
        for module, spec in self._loaded:
            if module.__spec__ is not spec:
                epoch += 1
                break
        else:
            if self._seen[0] == len(sys.modules) and time.monotonic() < self._seen[1]:
                return self._manifest
        start = time.monotonic()
        specs = {name: _spec_of(name) for name in set(_candidates()) - _NEVER if name.isidentifier()}
        names = {name: spec.origin is None for name, spec in specs.items() if spec and any(map(_is_own, _places(spec)))}
        loaded = [module for name, module in list(sys.modules.items()) if name.partition(".")[0] in names]
        self._loaded = [(module, module.__spec__) for module in loaded if isinstance(module, ModuleType)]
        self._seen = (len(sys.modules), start + max(_RESCAN_SECONDS, 200 * (time.monotonic() - start)))
        if (epoch, names) != self._manifest:
            self._manifest = (epoch, names)
        return self._manifest
