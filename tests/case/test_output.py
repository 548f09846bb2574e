"""Result folders are replaced whole or not at all, and the user's files stay."""

import errno
import json
import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from iesenv import InputError, _folders
from iesenv._output import read_csv, write_csv, write_json
from iesenv._publish import check_out, publish

OLD = {"summary.json": "old", "stale.csv": "old", "case/case.toml": "old"}
NEW = {"summary.json": "new", "fresh.csv": "new"}
MINE = {"checkpoint.json": "state", "notes/mine.txt": "mine"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write(out, files):
    with publish(out) as folder:
        fill(folder, files)


def content(folder):
    return {name: (folder / name).read_text() for name in _folders.files_in(folder) if not name.startswith(".")}


@pytest.fixture
def out(tmp_path):
    write(tmp_path / "out", OLD)
    fill(tmp_path / "out", MINE)
    return tmp_path / "out"


@pytest.mark.parametrize("way", ["exchange", "two renames", "from within"])
def test_results_are_replaced_and_the_rest_is_kept(out, monkeypatch, way):
    if way == "two renames":
        monkeypatch.setattr(_folders, "_exchange", lambda *_: False)
    if way == "from within":
        monkeypatch.chdir(out)
    write(out, NEW)
    assert content(out) == NEW | MINE
    assert os.listdir(out.parent) == ["out"]
    assert os.path.exists(os.getcwd())


@pytest.mark.parametrize("there", [{}, {"checkpoint.json": "state"}])
def test_an_empty_folder_or_a_checkpoint_is_no_obstacle(tmp_path, there):
    fill(tmp_path, there)
    write(tmp_path, NEW)
    assert content(tmp_path) == NEW | there


def test_refusals(out, folder):
    before = content(out.parent)
    for place in (folder, out / "case", out / "notes", out / "summary.json", out / "summary.json" / "below"):
        with pytest.raises(InputError):
            write(place, NEW)
    with pytest.raises(InputError, match="input"):
        check_out(out, out / "case")
    check_out(out, out / "notes" / "mine.txt", folder)
    assert content(out.parent) == before


def kept(error):
    return Path(re.search("is kept as (.+)", str(error.value))[1])


def test_a_result_that_would_replace_a_file_of_the_user_is_kept_beside(out):
    with pytest.raises(InputError, match="would be lost") as error:
        write(out, NEW | {"notes/mine.txt": "ours"})
    assert (content(out), content(kept(error))) == (OLD | MINE, NEW | {"notes/mine.txt": "ours"})


@pytest.mark.parametrize("way", ["two renames", "from within"])
def test_a_file_that_is_open_elsewhere_leaves_the_old_and_the_new_whole(out, monkeypatch, way):
    """As on Windows, which moves neither such a file nor its folder."""

    def refusing(move):
        def refuse(source, target):
            if {Path(source), Path(target)} & {out, out / "summary.json"}:
                raise PermissionError(errno.EACCES, "It is in use")
            move(source, target)

        return refuse

    monkeypatch.setattr(_folders, "_exchange", lambda *_: False)
    monkeypatch.setattr(os, "rename", refusing(os.rename))
    monkeypatch.setattr(os, "replace", refusing(os.replace))
    if way == "from within":
        monkeypatch.chdir(out)
    with pytest.raises(InputError, match="It is in use") as error:
        write(out, NEW | {"stale.csv": "new"})
    assert content(kept(error)).items() >= (NEW | {"stale.csv": "new"}).items()
    shutil.rmtree(kept(error))
    with pytest.raises(InputError, match="It is in use") as error:
        write_json("new", out / "summary.json")
    assert kept(error).suffix == ".json" and content(out) == OLD | MINE | {kept(error).name: '"new"\n'}


def test_two_threads_cannot_publish_one_folder(out):
    with ThreadPoolExecutor(1) as pool, publish(out) as folder:
        fill(folder, NEW)
        assert "Another run" in str(pool.submit(write, out, OLD).exception())
    assert content(out) == NEW | MINE


def test_a_full_disk_leaves_the_old_results(out, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write(out, NEW)
    with pytest.raises(InputError, match="No space left"):
        write_json({}, out / "checkpoint.json")
    assert (content(out), os.listdir(out.parent)) == (OLD | MINE, ["out"])


@pytest.mark.skipif(sys.platform not in ("linux", "darwin"), reason="no call swaps two folders here")
def test_a_kill_at_any_moment_would_leave_the_old_or_the_new(out):
    """A kill leaves the disk as it is, so look at the disk before every call into C."""
    seen = set()
    sys.setprofile(lambda _frame, event, _argument: event == "c_call" and seen.add(json.dumps(content(out))))
    try:
        write(out, NEW)
    finally:
        sys.setprofile(None)
    assert sorted(map(json.loads, seen), key=len) == [NEW | MINE, OLD | MINE]


def test_a_link_to_the_folder_stays_a_link(out):
    link = out.with_name("link")
    link.symlink_to(out)
    write(link, NEW)
    assert (link.is_symlink(), content(out)) == (True, NEW | MINE)


def test_a_moved_result_folder_is_still_ours(out):
    write(shutil.move(out, out.with_name("moved")), NEW)
    assert content(out.with_name("moved")) == NEW | MINE


def test_tables_read_back_exactly(tmp_path):
    ids = ["007", "NA", "=cmd()", "'=x", "+a", "-5", "a,b", "a\rb", ""]
    frame = pd.DataFrame({"time": pd.to_datetime(["2025-01-01"] * 9), "id": ids, "kw": np.arange(9) / 7})
    write_csv(frame, tmp_path / "a.csv")
    pd.testing.assert_frame_equal(read_csv(tmp_path / "a.csv"), frame, check_exact=True)
    assert ",=" not in (tmp_path / "a.csv").read_text()


def test_json_is_strict(tmp_path):
    write_json({"a": np.array([1.5, np.nan]), "b": np.inf, "c": np.int64(2)}, tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text()) == {"a": [1.5, None], "b": None, "c": 2}
