import importlib
import os
import pickle
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder


class Importer:
    """Finds the caller's own modules, by fetching each from the caller when it is first imported."""

    def __init__(self, folder: str, ask: Callable[[str], bytes]) -> None:
        self._root, self._ask, self._pid = folder, ask, os.getpid()
        self._epoch = 0
        self._names: dict[str, bool] = {}
        self._fetched: set[str] = set()
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)

    def use(self, epoch: int, names: dict[str, bool]) -> None:
        self._names = self._names | names
        if epoch > self._epoch:
            for name in [name for name in sys.modules if name.partition(".")[0] in self._fetched]:
                del sys.modules[name]
            self._epoch, self._fetched = epoch, set()
            # For the processes that calls start.
            sys.path.insert(0, f"{self._root}/{epoch}")

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if path is not None or name not in self._names or os.getpid() != self._pid:
            return None
        # As in the caller, a plain folder gives way to anything installed under its name.
        if self._names[name] and getattr(PathFinder.find_spec(name), "origin", None):
            return None
        folder = f"{self._root}/{self._epoch}"
        if name not in self._fetched:
            self._fetch(name, folder)
            self._fetched.add(name)
        return PathFinder.find_spec(name, [folder])

    def _fetch(self, name: str, folder: str) -> None:
        files = pickle.loads(self._ask(name))
        if isinstance(files, str):
            raise ImportError(files, name=name)
        for inside, content in files.items():
            file = os.path.join(folder, inside)
            os.makedirs(os.path.dirname(file), exist_ok=True)
            # The node's other workers may be reading it.
            with open(f"{file}.{self._pid}", "wb") as draft:
                draft.write(content)
            os.replace(draft.name, file)
        sys.path_importer_cache.pop(folder, None)
        importlib.invalidate_caches()
