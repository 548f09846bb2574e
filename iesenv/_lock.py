"""A lock that the operating system holds on a file, and so drops when its process ends in any way."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


class Taken(Exception):
    """Another process or thread holds the lock."""


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Gives False where no lock can be had, as on some network drives. The file is removed afterwards."""
    try:
        file = _acquire(path)
    except OSError:
        file = None
    try:
        yield file is not None
    finally:
        # Windows removes no file that is open. Elsewhere it goes first, so that no one locks it on its way out.
        if file is not None and sys.platform == "win32":
            os.close(file)
        with suppress(OSError):
            path.unlink()
        if file is not None and sys.platform != "win32":
            os.close(file)


def _acquire(path: Path) -> int:
    while True:
        try:
            file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except PermissionError:  # It is another user's.
            file = os.open(path, os.O_RDONLY)
        try:
            _lock(file)
            with suppress(FileNotFoundError):  # Its last holder may have removed it since it was opened.
                if os.path.samestat(os.fstat(file), path.stat()):
                    return file
        except BaseException:
            os.close(file)
            raise
        os.close(file)


def _lock(file: int) -> None:
    try:
        if sys.platform == "win32":
            msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise Taken from None
