"""Replacing a file or a folder in one step, so that a kill or a full disk leaves the old one whole."""

import ctypes
import glob
import os
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from iesenv._errors import InputError

_ABANDONED_SECONDS = 86400  # Anything younger may belong to a writer that is still at work, on any host.
_LONGEST_NAME = 80  # leaves room for our endings within the 255 bytes that a file's name may have


class Kept(InputError):
    """What was written could not be put in its place. The message says where it is."""


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path as a user gave it, in which `~` is the home folder. `Path.expanduser` would raise on `~$book.xlsx`."""
    return Path(os.path.expanduser(path))


def files_in(folder: Path) -> list[str]:
    """Every file and link below a folder, by its relative path."""
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def hidden_name(target: Path, ending: str) -> str:
    """Of a file that goes with `target`. A long name is shortened, and a checksum keeps it unique."""
    name = target.name
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 8]}{zlib.crc32(os.fsencode(name)):08x}"
    return f".{name}.{ending}"


def clear_scratch(target: Path, folder: Path, older_seconds: float = -float("inf")) -> None:
    """Remove what killed writers of `target` have left in `folder`."""
    for path in folder.glob(f"{glob.escape(hidden_name(target, ''))}{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            if time.time() - path.lstat().st_mtime > older_seconds:
                (shutil.rmtree if path.is_dir() else os.unlink)(path)


def _scratch(target: Path, folder: Path) -> Path:
    """A new path in `folder`."""
    clear_scratch(target, folder, _ABANDONED_SECONDS)
    return folder / hidden_name(target, f"{uuid.uuid4().hex[:8]}.partial")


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
def _named_as(scratch: Path, out: Path) -> Iterator[None]:
    """An error about a file in `scratch`, which is about to be removed, names its place in `out` instead."""
    try:
        yield
    except InputError as error:
        if not isinstance(error, Kept) and str(scratch) in str(error):
            error.args = (str(error).replace(str(scratch), str(out)),)
        raise


@contextmanager
def _removed_unless_kept(scratch: Path) -> Iterator[None]:
    kept = False
    try:
        yield
    except Kept:
        kept = True
        raise
    finally:
        if not kept:
            shutil.rmtree(scratch, ignore_errors=True)
            with suppress(OSError):
                scratch.unlink()


@contextmanager
def _keeping(scratch: Path, target: Path) -> Iterator[None]:
    """Around the move of a whole `scratch` to `target`. If that fails, it gets a name that a user can find."""
    try:
        with _explained(target):
            yield
    except InputError as error:
        stem, suffix = target.stem[:_LONGEST_NAME], target.suffix[:_LONGEST_NAME]
        kept = scratch.with_name(f"{stem}.kept-{uuid.uuid4().hex[:8]}{suffix}")
        try:
            scratch.rename(kept)
        except OSError:
            if not scratch.exists():
                raise error from None
            raise Kept(f"{error} What was written is in {scratch}. Move it before the next run clears it.") from error
        raise Kept(f"{error} What was written is kept as {kept}") from error


@contextmanager
def replacing_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path to write to, which then becomes `path`."""
    target = user_path(path).resolve()
    with _explained(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        with _removed_unless_kept(scratch := _scratch(target, target.parent)):
            yield scratch
            _flush(scratch)
            with _keeping(scratch, target):
                os.replace(scratch, target)


@contextmanager
def replacing(out: Path, ours: Collection[str], last_check: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """A temporary folder to fill, which then becomes `out`. Of the old files, all but `ours` are kept."""
    target = out.resolve()
    with _explained(out):
        target.parent.mkdir(parents=True, exist_ok=True)
        in_place = cannot_be_swapped(target) or (target.is_dir() and Path.cwd().is_relative_to(target))
        with _removed_unless_kept(scratch := _scratch(target, target if in_place else target.parent)):
            scratch.mkdir()
            with _named_as(scratch, out):
                yield scratch
            new = files_in(scratch)
            for name in new:
                _flush(scratch / name)
            with _keeping(scratch, target):
                last_check()
                for name in new:
                    if os.path.lexists(target / name) and name not in ours:
                        raise InputError(f"{out / name} was not written by iesenv, and would be lost. Move it away.")
                if in_place:  # A swap would also leave a shell behind in the old folder.
                    _move_in(scratch, target, new, ours)
                elif target.is_dir():
                    _keep_others(target, scratch, ours)
                    _swap(scratch, target)
                else:
                    scratch.rename(target)


def cannot_be_swapped(folder: Path) -> bool:
    return folder.is_dir() and (os.path.ismount(folder) or not os.access(folder.parent, os.W_OK))


def _move_in(scratch: Path, target: Path, new: list[str], ours: Collection[str]) -> None:
    """File by file, once all are written: the best that can be done for a folder that must stay.

    If one cannot be moved, those before it are moved back, so that the old and the new are both whole.
    """
    old = set(files_in(target)).intersection(ours)
    with _removed_unless_kept(backup := _scratch(target, target)), ExitStack() as undo:
        for name in old:
            _link(target / name, backup / name)
        # A case's tables are all optional, so with its case.toml there too early it would pass for a smaller one.
        for name in sorted(new, key=lambda name: name.casefold().endswith("case.toml")):
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(scratch / name, target / name)
            if name in old:
                undo.callback(os.replace, backup / name, target / name)
            undo.callback(os.replace, target / name, scratch / name)
        for name in old.difference(new):
            (target / name).unlink()
            undo.callback(os.replace, backup / name, target / name)
        undo.pop_all()


def _keep_others(old: Path, new: Path, ours: Collection[str]) -> None:
    """Link the user's files into the new folder, so that at no moment are they in neither."""
    shutil.copymode(old, new)
    for path in old.rglob("*"):
        name = path.relative_to(old).as_posix()
        if path.is_dir() and not path.is_symlink():
            if not any(file.startswith(f"{name}/") for file in ours):
                (new / name).mkdir(parents=True, exist_ok=True)
        elif name not in ours:
            _link(path, new / name)


def _link(file: Path, link: Path) -> None:
    link.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(file, link, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(file, link, follow_symlinks=False)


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
    with suppress(OSError):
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
