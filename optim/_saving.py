"""Writing any result as a folder: its tables, its summary and its page. A plan also has a workbook."""

import shutil
import tempfile
from importlib import import_module
from os import PathLike
from typing import Any

from iesenv import InputError
from iesenv._folders import Kept, user_path
from iesenv._publish import publish


def is_workbook(out: str | PathLike[str]) -> bool:
    path = user_path(out)
    return path.suffix.casefold() == ".xlsx" and not path.is_dir()


def save_workbook(plan: Any, path: str | PathLike[str]) -> None:
    """The module is found by its name, as those of the reports are, so that a plan does not depend on its report."""
    import_module("optim.report.workbook").write_workbook(plan, user_path(path))


def save(result: Any, out: str | PathLike[str], *how: Any) -> None:
    """Replace the folder `out`, all at once, with the result's files and `report.html`. `how` is for its `_write`."""
    from optim.report import write_report

    with publish(out) as folder:
        result._write(folder, *how)
        write_report(result, folder / "report.html")


def save_somewhere(result: Any, out: str | PathLike[str], *how: Any) -> None:
    """For a result that would be lost with its process. If `out` takes no files, the error names a temporary folder."""
    try:
        save(result, out, *how)
    except Kept:
        raise
    except InputError as error:
        spare = ""
        try:
            save(result, spare := tempfile.mkdtemp(prefix="iesenv-result-"), *how)
        except (InputError, OSError):
            shutil.rmtree(spare, ignore_errors=True)
            raise error from None
        raise Kept(f"{error} The result is kept as {spare}") from error
