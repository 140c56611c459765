"""Turn on the caches of compiled kernels: jaxhost's own, and JAX's, which serves GPUs."""

import os
import platform
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxhost import cache

_JAX_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"


@contextmanager
def keeping_kernels() -> Iterator[None]:
    """Enter this before JAX is imported, since it reads its settings then."""
    root = cache.activate()
    if root is None:
        yield
        return
    folder = root / _processor_id()
    os.environ[cache.FOLDER_VARIABLE] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.pop("JAX_COMPILATION_CACHE_MAX_SIZE", None)  # its bookkeeping would clash with ours
    _mend_on_complaint(folder)
    before = _changed_at(folder)
    try:
        yield
    finally:
        if _changed_at(folder) != before:
            cache.trim()


def _mend_on_complaint(folder: Path) -> None:
    """JAX writes in place and never replaces an entry, so a cut one would warn for ever.

    The warning names only the function. Its entries go, and JAX then writes the one it needs.
    """
    show = warnings.showwarning

    def mend(message: Warning | str, *where: object, **more: object) -> None:
        complaint = re.match(_JAX_COMPLAINT, str(message))
        if complaint is None:
            show(message, *where, **more)  # type: ignore[arg-type]
            return
        with suppress(OSError):
            for path in folder.iterdir():
                if path.name.startswith(complaint[2]):
                    path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _JAX_COMPLAINT)
    warnings.showwarning = mend


def _changed_at(folder: Path) -> int | None:
    try:
        return folder.stat().st_mtime_ns
    except OSError:
        return None


def _processor_id() -> str:
    """The nodes of a cluster may share a home, but cannot run each other's machine code."""
    features = platform.machine()
    with suppress(OSError, IndexError):
        features += re.findall(r"(?:flags|Features)\s*:(.*)", Path("/proc/cpuinfo").read_text())[0]
    return f"{zlib.crc32(features.encode()):08x}"
