"""Compiled kernels on disk. The cache only ever saves time: no failure of it is an error.

An entry is whole or absent. One that fails its checksum counts as absent, and is written again.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from jaxhost import disk

FOLDER_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
MOST_BYTES = 256 * 2**20  # the kernels of several hundred maps
_TRIMS_PER_FILL = 16  # listing the folder after every write would be slow on a shared disk
_DIGEST_BYTES = 32

_activated: Path | None = None
_written: int | None = None  # bytes since this process last trimmed the cache


def folder() -> Path | None:
    """None where the cache is off. It has a subfolder, so that trimming spares other files."""
    if _activated:
        return _activated
    moved = os.environ.get(FOLDER_VARIABLE, "")
    return Path(os.path.expanduser(moved), "jaxhost") if moved and "://" not in moved else None


def activate() -> Path | None:
    """For the commands: use the home folder, unless the user has moved the cache or emptied
    the variable."""
    global _activated
    if FOLDER_VARIABLE in os.environ:
        _activated = folder()
    else:
        with suppress(RuntimeError):  # there is no home
            _activated = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxhost")
    return _activated


def read(key: str) -> bytes | None:
    if (root := folder()) is None:
        return None
    path = root / "kernels" / key
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    data = entry[_DIGEST_BYTES:]
    if entry[:_DIGEST_BYTES] != _digest(key, data):
        return None
    with suppress(OSError):
        os.utime(path)  # trimming goes by the last use
    return data


def write(key: str, data: bytes) -> None:
    """`key` is a hex digest of all that the data depend on, the processor included."""
    global _written
    if (root := folder()) is None:
        return
    with suppress(OSError):
        (root / "kernels").mkdir(parents=True, exist_ok=True)
        # The checksum catches what a power cut leaves, so there is no need to wait for the disk.
        disk.write(root / "kernels" / key, _digest(key, data), data, synced=False)
    if _written is None or _written + len(data) > MOST_BYTES // _TRIMS_PER_FILL:
        trim()
    else:
        _written += len(data)


def trim() -> None:
    """Remove the entries that were used longest ago, leaving room until the next trim."""
    global _written
    _written = 0
    if (root := folder()) is None:
        return
    entries = []
    for parent, _, names in os.walk(root):
        for name in names:
            with suppress(OSError):  # another process may be trimming too
                status = os.lstat(path := Path(parent, name))
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    room = MOST_BYTES - MOST_BYTES // _TRIMS_PER_FILL
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with suppress(OSError):
                path.unlink()


def _digest(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()
