"""Let a model's file import the modules beside it, without sharing them with any other model."""

import importlib
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

_importing = threading.RLock()  # `sys.modules` and `sys.path` belong to the whole process


class Neighbours:
    """The modules that one file has imported from its own folders. Others never see them."""

    def __init__(self, folder: Path) -> None:
        self.folders = [str(folder.resolve())]
        self.modules: dict[str, ModuleType] = {}

    @contextmanager
    def importable(self) -> Iterator[None]:
        with _importing:
            path, no_bytecode = list(sys.path), sys.dont_write_bytecode
            hidden = {name: sys.modules.pop(name) for name in self._namesakes()}
            before = set(sys.modules)
            sys.modules.update(self.modules)
            sys.path[:0] = self.folders
            # Bytecode is dated to the second, so it could outlive a quick edit of its source.
            sys.dont_write_bytecode = True
            try:
                yield
            finally:
                added = [Path(entry).resolve() for entry in sys.path if entry not in path]
                path += [str(entry) for entry in added if is_library(entry)]
                mine = [str(entry) for entry in added if not is_library(entry)]
                self.folders = list(dict.fromkeys([*self.folders, *mine]))
                own = [name for name in sys.modules.keys() - before if self._is_own(name)]
                self.modules.update({name: sys.modules.pop(name) for name in own})
                sys.modules.update(hidden)
                sys.path[:], sys.dont_write_bytecode = path, no_bytecode

    def _namesakes(self) -> list[str]:
        """Modules imported from elsewhere that would be taken for a neighbour."""
        beside = {
            entry.name.partition(".")[0]
            for folder in map(Path, self.folders)
            if folder.is_dir()
            for entry in folder.iterdir()
        }
        importlib.invalidate_caches()
        tops = {name.partition(".")[0] for name in self.modules}
        for name in beside.intersection(sys.modules) - tops - {"__main__"}:
            spec, places = PathFinder.find_spec(name, self.folders), _places(sys.modules[name])
            is_foreign = places and not any(map(is_library, places)) and not self._is_own(name)
            # A folder with no __init__.py stands only for another such, as in any import.
            if is_foreign and spec and (spec.origin or not _file_of(sys.modules[name])):
                tops.add(name)
        return [name for name in list(sys.modules) if name.partition(".")[0] in tops]

    def _is_own(self, name: str) -> bool:
        top = name.partition(".")[0]
        return name in self.modules or any(
            not is_library(place)
            and (place.parent if place.name != "__init__.py" else place.parents[1]) == Path(folder)
            for place in _places(sys.modules.get(top))
            for folder in self.folders
        )


def _file_of(module: ModuleType | None) -> str | None:
    return getattr(module, "__dict__", {}).get("__file__")


def _places(module: ModuleType | None) -> list[Path]:
    """A module's file, or the folders of a package that has none."""
    file = _file_of(module)
    places = [file] if file else getattr(module, "__dict__", {}).get("__path__", ())
    return [Path(place).parent.resolve() / Path(place).name for place in places]


def is_library(file: Path) -> bool:
    """Whether a file belongs to Python, to an installed package or to jaxhost."""
    return any(map(file.is_relative_to, _library_folders()))


@cache
def _library_folders() -> set[Path]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    return {path for folder in folders for path in (Path(folder), Path(folder).resolve())}
