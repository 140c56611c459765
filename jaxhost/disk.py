"""Write a file so that it appears whole or not at all, on POSIX systems and on Windows."""

import errno
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

# On Windows a virus scanner or an indexer holds a new file for a moment. Seconds between tries:
_PAUSES = (0.01, 0.05, 0.2, 0.5)
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # some shared folders never can


def followed(path: Path) -> Path:
    """The file that a symbolic link stands for. A rename would replace the link itself."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


def temporary_beside(path: Path) -> Path:
    """A name that no other writer uses, and that is never too long."""
    return path.with_name(f".{path.name[:40]}.{os.urandom(6).hex()}.tmp")


def patiently(action: Callable[[], object]) -> None:
    """Rename or remove a file, which Windows refuses while anyone has it open."""
    for pause in _PAUSES:
        try:
            action()
            return
        except PermissionError:
            time.sleep(pause)
    action()


def sync(path: Path) -> None:
    with path.open("rb+") as file:  # Windows syncs only a file that is open for writing
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _CANNOT_SYNC:
                raise


def sync_folder(folder: Path) -> None:
    """Make a rename, and all that was synced before it, outlast a power cut."""
    with suppress(OSError):  # Windows cannot open a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
            if sys.platform == "darwin":  # there fsync leaves the data in the drive's cache
                import fcntl

                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        finally:
            os.close(descriptor)


def keep_permissions(old: Path, new: Path) -> None:
    with suppress(OSError):
        # Writable by its owner, since Windows could not remove it otherwise.
        new.chmod(stat.S_IMODE(old.stat().st_mode) | stat.S_IWUSR)


def write(path: Path, *parts: bytes, temporary: Path | None = None, synced: bool = True) -> None:
    temporary = temporary or temporary_beside(path)
    try:
        with temporary.open("wb") as file:
            file.writelines(parts)
        if synced:
            sync(temporary)
        keep_permissions(path, temporary)
        patiently(lambda: os.replace(temporary, path))
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise


def write_output(path: Path, data: bytes) -> None:
    """Write a file that the user named. It may be a link, a pipe, or in a folder still to make."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            path.write_bytes(data)
            return
        target = followed(path)
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "The file is read-only")
        target.parent.mkdir(parents=True, exist_ok=True)
        write(target, data)
    except OSError as error:
        error.filename, error.filename2 = str(path), None  # not the temporary name
        raise


def write_new(path: Path, data: bytes) -> None:
    """Raises `FileExistsError` rather than replace anything."""
    temporary = temporary_beside(path)
    try:
        write(temporary, data)
        try:
            os.link(temporary, path)
        except OSError:  # either the name is taken, or the file system has no hard links
            if os.path.lexists(path):
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path)) from None
            os.rename(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()
