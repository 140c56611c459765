"""Hold a folder against other processes. The system frees the lock if its holder dies."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from jaxhost.errors import InputError, RunError, is_refusal

# From Lustre without its `flock` option, NFS without its lock service, and some shared folders.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def holding(folder: Path, out: Path) -> Iterator[bool]:
    """Yields false if the file system has no locks. A folder left empty is removed."""
    path = folder / "lock"
    # A marker file in place of a lock would outlive a killed job, and bar the next.
    lock = FileLock(path, timeout=0, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another process is writing {out}. Wait for it, or choose another output."
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            kind = InputError if is_refusal(error) else RunError
            raise kind(
                f"Cannot write beside {out}: {error.strerror}. Choose another output."
            ) from error
    try:
        yield lock.is_locked
    finally:
        # POSIX needs the file removed while it is held, or a newcomer might lock the removed
        # one. Windows removes no open file, so there only the second try succeeds.
        removed = _remove_if_alone(path)
        lock.release()
        if not removed:
            _remove_if_alone(path)
        with suppress(OSError):
            folder.rmdir()


def _remove_if_alone(path: Path) -> bool:
    with suppress(OSError):
        if list(path.parent.iterdir()) == [path]:
            path.unlink()
            return True
    return False
