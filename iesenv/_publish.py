"""Result folders: written whole or not at all, by one run at a time, and never over anything of the user's."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from iesenv._errors import InputError
from iesenv._folders import cannot_be_swapped, clear_scratch, files_in, hidden_name, replacing, user_path
from iesenv._lock import Taken, locked
from iesenv._output import PathLike

MANIFEST = ".iesenv-files"  # Lists what we wrote, which is all that a later run may remove.
CHECKPOINT = "checkpoint.json"
# What a folder may hold and still count as empty: our own leftovers, and those of the operating system.
_LEFTOVERS = re.compile(
    r"\..*\.(partial|lock)|.*\.kept-[0-9a-f]{8}.*|\.DS_Store|Thumbs\.db|desktop\.ini|checkpoint\.json.*"
)
_CLAIMED: ContextVar[frozenset[Path]] = ContextVar("claimed", default=frozenset())  # by this thread


def check_out(out: PathLike, *inputs: PathLike) -> None:
    """Refuse a place where results would overwrite a case, one of `inputs` or anything else of the user's."""
    folder = user_path(out)
    there = next(path for path in (folder.resolve(), *folder.resolve().parents) if os.path.lexists(path))
    if not there.is_dir():
        raise InputError(f"{there} is a file, so {folder} cannot be a folder for results. Choose another.")
    if not os.access(there, os.W_OK):
        raise InputError(f"There is no permission to write in {there}. Choose another folder for results.")
    if not folder.is_dir():
        return
    names = os.listdir(folder)
    if "case.toml" in map(str.casefold, names):
        raise InputError(f"{folder} holds a case, which results never overwrite. Choose another folder.")
    if MANIFEST not in names and not all(_LEFTOVERS.fullmatch(name) for name in names):
        raise InputError(f"{folder} holds files that are not iesenv's results. Choose a new or empty folder.")
    ours = [(folder / name).resolve() for name in _written(folder)]
    for source in (user_path(item).resolve() for item in inputs):
        if source.is_relative_to(folder.resolve()) and any(file.is_relative_to(source) for file in ours):
            raise InputError(f"Results in {folder} would replace the input {source}. Choose another folder.")


def _written(folder: Path) -> set[str]:
    manifest = folder / MANIFEST
    return {MANIFEST, *manifest.read_text("utf-8", "replace").splitlines()} if manifest.is_file() else set()


@contextmanager
def claim(out: PathLike, *inputs: PathLike) -> Iterator[None]:
    """Check a folder for results and keep other runs out of it, from before the work until it is published."""
    folder = user_path(out).resolve()
    if folder in _CLAIMED.get():
        yield
        return
    check_out(out, *inputs)
    home = folder if cannot_be_swapped(folder) else folder.parent
    lock = home / hidden_name(folder, "lock")
    with _made(home), ExitStack() as held:
        found = lock.exists()
        try:
            killed = held.enter_context(locked(lock)) and found
        except Taken:
            raise InputError(
                f"Another run is writing its results to {user_path(out)}. Wait for it, or choose another folder."
            ) from None
        for place in (folder, folder.parent) if killed else ():  # Its last run may have left gigabytes.
            clear_scratch(folder, place)
        held.callback(_CLAIMED.reset, _CLAIMED.set(_CLAIMED.get() | {folder}))
        yield


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """With any parents that it lacks. They go again if they stay empty."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for path in missing:
                path.rmdir()


@contextmanager
def publish(out: PathLike) -> Iterator[Path]:
    """A temporary folder that then replaces `out` in one step. A checkpoint and the user's files stay."""
    ours: set[str] = set()
    with claim(out), replacing(user_path(out), ours, lambda: check_out(out)) as folder:
        yield folder
        ours |= _written(user_path(out))
        if (folder / CHECKPOINT).exists():
            ours.add(CHECKPOINT)
        names = [name for name in files_in(folder) if name != CHECKPOINT]
        (folder / MANIFEST).write_text("".join(f"{name}\n" for name in names), encoding="utf-8")
