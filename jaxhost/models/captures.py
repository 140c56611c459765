"""Everything that decides what a Python function returns, as far as Python can show it."""

import copyreg
import dis
import functools
import hashlib
import pickle
import sys
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import numpy as np

from jaxhost.models.neighbours import is_library

# Their `repr` says all.
_ATOMS = (
    *(str, bytes, int, float, complex, type(None), type(...), range, slice),
    *(np.dtype, jax.tree_util.PyTreeDef),
)
_DEEPEST = 100
_LARGEST_SEARCHED = 1000  # items of one collection, when only the names matter


class Captures:
    """A walk through code, constants, defaults, closures, and the globals that the code names.

    A library's functions and modules count by name. What cannot be read counts as different
    from everything, itself included.
    """

    def __init__(self, root: object, *, with_data: bool = True) -> None:
        self.names: set[str] = set()  # of every attribute, global, module and type that is met
        self.texts: set[str] = set()  # the strings that are written in the code
        self._with_data = with_data
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}  # holding each keeps its id its own
        self._modules: list[tuple[ModuleType, set[str]]] = []
        self._visit(root, 0)
        self._visit_modules()
        self.digest = self._hash.hexdigest()

    def _note(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode())

    def _visit(self, value: object, depth: int) -> None:
        kind = type(value)
        if isinstance(value, _ATOMS):
            self._note(value)
        elif id(value) in self._seen:
            self._note("again", self._seen[id(value)][0])
        elif depth > _DEEPEST:
            self._note(uuid.uuid4())
        else:
            self._seen[id(value)] = len(self._seen), value
            self.names.update(str(kind.__module__).split("."))
            self._note(kind.__qualname__)
            try:
                parts = list(self._parts(value))
            except Exception:  # such as an open file, or a lock
                parts = [str(uuid.uuid4())]
            for part in parts:
                self._visit(part, depth + 1)
            self._note("end")

    def _visit_modules(self) -> None:
        """Of a user's module, the attributes that any code met names. These may name more."""
        while pending := [
            (vars(module)[name], done, name)
            for module, done in list(self._modules)
            for name in sorted(self.names.intersection(vars(module)) - done)
            if not name.startswith("__")
        ]:
            for value, done, name in pending:
                done.add(name)
                self._visit((name, value), 0)

    def _parts(self, value: object) -> Iterable[object]:
        if isinstance(value, CodeType):
            self.names.update(value.co_names)
            self.texts.update(one for one in value.co_consts if isinstance(one, str))
            return [value.co_code, value.co_names, value.co_varnames, *value.co_consts]
        if isinstance(value, FunctionType):
            return self._parts_of_function(value)
        if isinstance(value, ModuleType):
            self.names.update(value.__name__.split("."))
            if not _is_in_library(value):
                self._modules.append((value, set()))
            return [value.__name__]
        if isinstance(value, type):
            if value.__module__ in sys.modules and _is_in_library(sys.modules[value.__module__]):
                return [value.__module__, value.__qualname__]
            own = {k: v for k, v in vars(value).items() if callable(v) or not k.startswith("__")}
            own.pop("_abc_impl", None)
            return [value.__bases__, own]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        return self._parts_of_data(value)

    def _parts_of_function(self, function: FunctionType) -> list[object]:
        held: list[object] = [function.__defaults__, function.__kwdefaults__]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet filled
                held.append(cell.cell_contents)
        code = function.__code__
        if is_library(Path(code.co_filename)) or code.co_filename.startswith("<frozen"):
            return [function.__module__, function.__qualname__, *held]
        names = sorted(_names_in(code))
        named = {name: function.__globals__[name] for name in names if name in function.__globals__}
        imported = [sys.modules[name] for name in names if name in sys.modules]
        return [code, *held, named, vars(function), *(m for m in imported if not _is_in_library(m))]

    def _parts_of_data(self, value: object) -> Iterable[object]:
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return array_parts(value) if self._with_data else []
        if isinstance(value, Mapping | list | tuple | set | frozenset):
            if not self._with_data and len(value) > _LARGEST_SEARCHED:
                return []
            if isinstance(value, Mapping):
                return [part for item in value.items() for part in item]
            return sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        own = getattr(value, "__dict__", {})
        if "__wrapped__" in own:  # jax.jit, functools.cache and their like
            return [own["__wrapped__"]]
        if not self._with_data:
            return [type(value), own]
        reducer = copyreg.dispatch_table.get(type(value))  # as `pickle` would see it
        reduced = reducer(value) if reducer else value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        if isinstance(reduced, str):
            return [reduced]
        return [type(value), *reduced[:3], *(list(items or ()) for items in reduced[3:5])]


def array_parts(value: object) -> list[object]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.hasobject:
        return [array.shape, *array.flat]
    return [f"{array.dtype}{array.shape}", hashlib.sha256(array.tobytes()).hexdigest()]


def outside_of(function: FunctionType) -> list[object]:
    """What its code takes from its closure, its globals and the modules that it imports."""
    found: list[object] = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet filled
            found.append(cell.cell_contents)
    codes = [function.__code__]
    for code in codes:
        codes += [one for one in code.co_consts if isinstance(one, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname == "IMPORT_NAME":
                found.append(sys.modules.get(step.argval))
            elif step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                found.append(function.__globals__[step.argval])
    return found


def is_from_library(value: object) -> bool:
    """Whether it is a library's module, or a function that such a module has under its name."""
    if isinstance(value, ModuleType):
        return _is_in_library(value)
    home = sys.modules.get(str(getattr(value, "__module__", "")))
    name = str(getattr(value, "__name__", ""))
    return home is not None and _is_in_library(home) and getattr(home, name, None) is value


def _is_in_library(module: ModuleType) -> bool:
    file = vars(module).get("__file__")
    return is_library(Path(file)) if file else module.__name__ in sys.builtin_module_names


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(one) for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*inner)
