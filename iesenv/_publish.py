"""Result folders: written whole or not at all, and never over anything of the user's."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from iesenv._errors import InputError
from iesenv._folders import files_in, replacing, user_path
from iesenv._output import PathLike

MANIFEST = ".iesenv-files"  # Lists what we wrote, which is all that a later run may remove.
CHECKPOINT = "checkpoint.json"
_LITTER = re.compile(r"\..*\.partial|\.DS_Store|Thumbs\.db|desktop\.ini|checkpoint\.json.*")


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
    if MANIFEST not in names and not all(_LITTER.fullmatch(name) for name in names):
        raise InputError(f"{folder} holds files that are not iesenv's results. Choose a new or empty folder.")
    ours = [(folder / name).resolve() for name in _written(folder)]
    for source in (user_path(item).resolve() for item in inputs):
        if source.is_relative_to(folder.resolve()) and any(file.is_relative_to(source) for file in ours):
            raise InputError(f"Results in {folder} would replace the input {source}. Choose another folder.")


def _written(folder: Path) -> set[str]:
    manifest = folder / MANIFEST
    return {MANIFEST, *manifest.read_text("utf-8", "replace").splitlines()} if manifest.is_file() else set()


@contextmanager
def publish(out: PathLike) -> Iterator[Path]:
    """A temporary folder that then replaces `out` in one step. A checkpoint and the user's files stay."""
    check_out(out)
    ours = _written(user_path(out))
    with replacing(user_path(out), ours) as folder:
        yield folder
        if (folder / CHECKPOINT).exists():
            ours.add(CHECKPOINT)
        names = [name for name in files_in(folder) if name != CHECKPOINT]
        (folder / MANIFEST).write_text("".join(f"{name}\n" for name in names), encoding="utf-8")
