"""What a sweep has finished so far, kept in a file from which it can resume."""

import json
import time
from os import PathLike
from typing import Any

from iesenv import Case, InputError
from iesenv._folders import user_path
from iesenv._output import write_json
from iesenv.case import fingerprint

FORMAT = 1
SAVE_EVERY_SECONDS = 2.0

Record = dict[str, Any]


class Journal:
    """`plans` has a record for each variant, and `replays[variant][plan]` one for each other variant's plan."""

    def __init__(self, path: str | PathLike[str] | None, case: Case, options: dict[str, Any]) -> None:
        self._path = None if path is None else user_path(path)
        self._head = {"format": FORMAT, "kind": "sweep", "case": fingerprint(case), "options": options}
        self._saved_at = time.monotonic()
        self.plans: dict[str, Record] = {}
        self.replays: dict[str, dict[str, Record]] = {}

    def resume(self) -> None:
        """Take up the file's records, if there is a file yet. Those of another case are refused."""
        if self._path is None:
            raise InputError("resume needs a checkpoint to resume from.")
        if not self._path.exists():
            return
        try:
            saved = json.loads(self._path.read_text(encoding="utf-8"))
            self._check(saved)
            self.plans, self.replays = dict(saved["plans"]), dict(saved["prices"])
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{self._path} cannot be read as the checkpoint of a sweep: {error}") from error

    def _check(self, saved: dict[str, Any]) -> None:
        if saved.get("kind") != "sweep":
            fault = "is not the checkpoint of a sweep"
        elif saved["format"] != FORMAT:
            fault = f"has format {saved['format']}, and this iesenv reads format {FORMAT}"
        elif saved["case"] != self._head["case"]:
            fault = "was made for another case, or the case has changed since"
        elif saved["options"] != self._head["options"]:
            fault = "was made with " + ", ".join(f"{key}={value}" for key, value in saved["options"].items())
        else:
            return
        raise InputError(f"{self._path} {fault}. Start afresh, without resuming.")

    def save(self) -> None:
        if self._path is not None:
            write_json(self._head | {"plans": self.plans, "prices": self.replays}, self._path)
        self._saved_at = time.monotonic()

    def save_now_and_then(self) -> None:
        if time.monotonic() - self._saved_at > SAVE_EVERY_SECONDS:
            self.save()
