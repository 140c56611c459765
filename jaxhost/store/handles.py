"""The open file behind a lazy Dataset.

It is opened by name, so that HDF5 knows of it and refuses to write over it, and so that each read
has its own offset, which threads and forks cannot disturb. A pickled copy opens the file again,
and refuses to if another file has taken the name.
"""

import _thread
import io
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self
from weakref import WeakSet, finalize

import h5netcdf
import xarray as xr
from xarray.backends import FileManager, H5NetCDFStore
from xarray.backends.locks import HDF5_LOCK

from jaxhost.errors import InputError
from jaxhost.store import hdf5

_LARGEST_IMAGE = 64 * 2**20  # quick to read, and little to hold

_handles: WeakSet["Handle"] = WeakSet()

if hasattr(os, "register_at_fork"):  # a lock that another thread holds is never freed in a child
    os.register_at_fork(
        before=HDF5_LOCK.acquire,
        after_in_parent=HDF5_LOCK.release,
        after_in_child=HDF5_LOCK.release,
    )


class Stamp(NamedTuple):
    """Tells a file from its replacement. Unlike an inode, it is the same on every node."""

    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> Self:
        status = path.stat()
        return cls(size=status.st_size, modified=status.st_mtime_ns)


class _Store(H5NetCDFStore):
    """It lives as long as some variable has still to be read through it."""

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


class Handle(FileManager):
    """`image` is the file's contents, to be read in its place. See `_guard` for `guarded`."""

    def __init__(self, path: Path, stamp: Stamp, guarded: bool, image: bytes | None = None) -> None:
        self.path, self.stamp, self.guarded, self.image = path, stamp, guarded, image
        self.file: h5netcdf.File | None = None
        self.opened = ExitStack()
        self.stores: WeakSet[_Store] = WeakSet()
        finalize(self, self.opened.close)
        _handles.add(self)

    def __reduce__(self) -> tuple[type[Self], tuple[Path, Stamp, bool, bytes | None]]:
        return type(self), (self.path, self.stamp, self.guarded, self.image)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def dataset(self) -> xr.Dataset:
        with HDF5_LOCK:  # xarray holds this whenever it acquires the file later
            self.acquire()
        store = _Store(self, mode="r")
        self.stores.add(store)
        finalize(store, self._release)
        result = xr.open_dataset(store, cache=False, decode_times=False, decode_timedelta=False)
        result.set_close(self.close)  # in place of the store's, which would keep that alive
        result.encoding["source"] = str(self.path)
        return result

    def acquire(self, needs_lock: bool = True) -> h5netcdf.File:
        if self.file is None:
            if self.image is None and not self._is_current():
                raise InputError(
                    f"{self.path} has been changed or moved since it was loaded. Load it again."
                )
            source = self.path if self.image is None else io.BytesIO(self.image)
            raw = self.opened.enter_context(hdf5.reading(source))
            self.file = self.opened.enter_context(h5netcdf.File(raw, "r", decode_vlen_strings=True))
            if self.guarded and self.image is None:
                self._guard()
        return self.file

    @contextmanager
    def acquire_context(self, needs_lock: bool = True) -> Iterator[h5netcdf.File]:
        yield self.acquire()

    def close(self, needs_lock: bool = True) -> None:
        """`to_netcdf` empties its file before it reads the values that it is to write.

        So while some are unread, a file that is too large to move into memory stays open, and
        HDF5 goes on refusing to write over it.
        """
        self.let_go()
        if self.guarded and self.stores and self.image is None and self._is_current():
            with HDF5_LOCK, suppress(OSError):
                self.opened.enter_context(hdf5.reading(self.path))
                self._guard()

    def let_go(self) -> None:
        """A small file moves into memory, so that the Dataset can then be saved over it."""
        if self.image is None and self.stamp.size <= _LARGEST_IMAGE and self._is_current():
            with suppress(OSError):
                self.image = self.path.read_bytes()
        self._release()

    def _release(self) -> None:
        self.file = None
        self.opened.close()

    def _is_current(self) -> bool:
        return self.path.is_file() and Stamp.of(self.path) == self.stamp

    def _guard(self) -> None:
        """Open the file in netCDF4 too, if that is installed, since `to_netcdf` prefers it.

        It brings its own copy of HDF5, which empties a file before it finds the file locked.
        """
        with suppress(ImportError, OSError, RuntimeError, ValueError):
            import netCDF4

            self.opened.callback(_close_guard, netCDF4.Dataset(str(self.path)).close)


def _close_guard(close: Callable[[], object]) -> None:
    """netCDF4 is not thread-safe. But the garbage collector may call this while its own thread
    holds the lock, so the waiting is left to another thread."""

    def close_and_release() -> None:
        try:
            close()
        finally:
            HDF5_LOCK.release()

    def wait_and_close() -> None:
        HDF5_LOCK.acquire()
        close_and_release()

    if HDF5_LOCK.acquire(blocking=False):
        close_and_release()
    else:
        _thread.start_new_thread(wait_and_close, ())  # `threading` takes locks of its own


def let_go(path: Path) -> None:
    """Close the file for every Dataset in this process, since Windows replaces no open file."""
    for handle in list(_handles):
        if handle.path == path.resolve():
            handle.let_go()
