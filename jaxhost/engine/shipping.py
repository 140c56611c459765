"""Pack a plan for workers that share no files with the client, and unpack it there."""

import pickle
import site
import sys
import sysconfig
import threading
from pathlib import Path
from types import ModuleType

from jaxhost.engine.plan import Plan
from jaxhost.errors import InputError

_registry = threading.Lock()  # cloudpickle keeps one for the whole process


def packed(plan: Plan) -> bytes:
    """A map that the graph cannot express travels as its function. The user's own modules that
    this refers to go with it, and installed packages go by name."""
    import cloudpickle  # it comes with Dask, which is optional

    with _registry:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in _own_modules() if module.__name__ not in registered]
        try:
            for module in added:
                cloudpickle.register_pickle_by_value(module)
            return cloudpickle.dumps(plan)
        except Exception:  # a module holds a lock or a file, say; the workers may have their own
            pass
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(plan)
    except Exception as error:
        raise InputError(
            f"model: it cannot be sent to the workers ({error}). Let it use only numbers, arrays "
            "and functions, or move it into a package that the workers have."
        ) from error


def _own_modules() -> list[ModuleType]:
    """Those that are neither Python's, nor installed, nor jaxhost's."""
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    installed = [Path(folder) for folder in folders]
    own = []
    for name, module in list(sys.modules.items()):
        # Not `getattr`, which would wake a lazy module.
        names = module.__dict__ if type(module) is ModuleType else {}
        file = names.get("__file__")
        if not isinstance(file, str) or not file.endswith(".py") or names["__name__"] != name:
            continue
        is_installed = "site-packages" in file or any(map(Path(file).is_relative_to, installed))
        if not is_installed and name.partition(".")[0] not in ("jaxhost", "__main__"):
            own.append(module)
    return own


def unpacked(payload: bytes) -> Plan:
    try:
        return pickle.loads(payload)
    except ImportError:
        raise
    except Exception as error:
        raise InputError(
            f"model: a worker cannot read it ({error}). Give the workers the same versions of "
            "Python and of the packages that the model uses."
        ) from None


def missing_module(error: BaseException | None) -> InputError | None:
    """The error to report if a failed import caused this one."""
    while error and not isinstance(error, ImportError):
        error = error.__cause__ or error.__context__
    if not isinstance(error, ImportError):
        return None
    return InputError(
        f"model: a worker lacks the module {error.name!r} ({error}). Install it on every worker. "
        "If it is a file of your own, import it at the top of the model's file, and it is sent too."
    )
