"""Replacing a file or a folder in one step, so that a kill or a full disk leaves the old one whole."""

import ctypes
import glob
import os
import shutil
import sys
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from iesenv._errors import InputError

_ABANDONED_SECONDS = 86400  # Anything younger may belong to a writer that is still at work, on any host.


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path as a user gave it, in which `~` is the home folder. `Path.expanduser` would raise on `~$book.xlsx`."""
    return Path(os.path.expanduser(path))


def files_in(folder: Path) -> list[str]:
    """Every file and link below a folder, by its relative path."""
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def _scratch(target: Path, folder: Path) -> Path:
    """A new path in `folder`, from which what killed writers of `target` left there long ago is cleared."""
    stem = f".{target.name[:80]}."
    for path in folder.glob(f"{glob.escape(stem)}{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            if time.time() - path.lstat().st_mtime > _ABANDONED_SECONDS:
                (shutil.rmtree if path.is_dir() else os.unlink)(path)
    return folder / f"{stem}{uuid.uuid4().hex[:8]}.partial"


def _flush(path: Path) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Could not write {target}: {error.strerror or error}.") from error


@contextmanager
def replacing_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path to write to, which then becomes `path`."""
    target = user_path(path).resolve()
    with _explained(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = _scratch(target, target.parent)
        try:
            yield scratch
            _flush(scratch)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def replacing(out: Path, ours: Collection[str]) -> Iterator[Path]:
    """A temporary folder to fill, which then becomes `out`. Of the old files, all but `ours` are kept."""
    target = out.resolve()
    with _explained(out):
        target.parent.mkdir(parents=True, exist_ok=True)
        in_place = target.is_dir() and _must_stay(target)
        scratch = _scratch(target, target if in_place else target.parent)
        scratch.mkdir()
        try:
            yield scratch
            new = files_in(scratch)
            for name in new:
                if os.path.lexists(target / name) and name not in ours:
                    raise InputError(f"{out / name} was not written by iesenv, and would be lost. Move it away.")
                _flush(scratch / name)
            if in_place:
                _move_in(scratch, target, new, ours)
            elif target.is_dir():
                _keep_others(target, scratch, ours)
                _swap(scratch, target)
            else:
                scratch.rename(target)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _must_stay(folder: Path) -> bool:
    """Whether the folder itself cannot be swapped for another, or a shell would be left in the old one."""
    return Path.cwd().is_relative_to(folder) or os.path.ismount(folder) or not os.access(folder.parent, os.W_OK)


def _move_in(scratch: Path, target: Path, new: list[str], ours: Collection[str]) -> None:
    """File by file, once all are written: the best that can be done for a folder that must stay."""
    # A case's tables are all optional, so with its case.toml there too early it would pass for a smaller one.
    for name in sorted(new, key=lambda name: name.casefold().endswith("case.toml")):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(scratch / name, target / name)
    for name in set(files_in(target)).intersection(ours).difference(new):
        (target / name).unlink()


def _keep_others(old: Path, new: Path, ours: Collection[str]) -> None:
    """Link the user's files into the new folder, so that at no moment are they in neither."""
    shutil.copymode(old, new)
    for path in old.rglob("*"):
        name = path.relative_to(old).as_posix()
        if path.is_dir() and not path.is_symlink():
            if not any(file.startswith(f"{name}/") for file in ours):
                (new / name).mkdir(parents=True, exist_ok=True)
        elif name not in ours:
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(path, new / name, follow_symlinks=False)
            except (OSError, NotImplementedError):
                shutil.copy2(path, new / name, follow_symlinks=False)


def _swap(new: Path, target: Path) -> None:
    """Put `new` in the place of `target`, and the old folder in the place of `new`."""
    if _exchange(new, target):
        return
    # Between these two renames the old folder is whole, under a name that a user can find.
    aside = target.with_name(f"{target.name}.previous-{uuid.uuid4().hex[:8]}")
    target.rename(aside)
    try:
        new.rename(target)
    except BaseException:
        aside.rename(target)
        raise
    aside.rename(new)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one system call, where the system and its file system have one."""
    one, other = os.fsencode(first), os.fsencode(second)
    here, swap = -100, 2  # AT_FDCWD; RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS.
    with suppress(AttributeError, OSError):
        if sys.platform == "linux":
            return ctypes.CDLL(None).renameat2(here, one, here, other, swap) == 0
        if sys.platform == "darwin":
            return ctypes.CDLL(None).renamex_np(one, other, swap) == 0
    return False
