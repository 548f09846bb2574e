"""The --out folder: what goes into it, who may write there, and what happens if it cannot take a result."""

import errno
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import optim
from optim.cli import progress
from tests.cli.test_process import ROOT, WRITERS, contents

HOLDER = """
from iesenv._publish import publish
with publish("results/out") as folder:
    (folder / "buses.csv").write_text("half")
    print("writing", flush=True)
    input()
"""


def test_chosen_tables_in_parquet_replay(command, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(progress._Log.line, "__defaults__", (0,))
    assert command("dispatch town --out day --format parquet").status == 0
    status, _, err = command(
        "simulate town --setpoints day/setpoints.parquet -o out --tables buses,costs --tables loads"
    )
    assert status == 0 and re.search(r"Simulating: (\d+) of \1", err)
    assert {name for name in contents("out") if name.endswith("csv")} == {"buses.csv", "costs.csv", "loads.csv"}
    day, replay = (json.loads(contents(name)["summary.json"]) for name in ("day", "out"))
    assert replay["cost"] == pytest.approx(day["cost"]) and "prices.parquet" in contents("day")


def test_a_second_run_is_refused_before_its_work_and_a_killed_one_blocks_nothing(command, monkeypatch):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as first:
        assert first.stdout.readline()
        for name in "dispatch", "plan", "sweep", "evaluate", "contingencies":
            monkeypatch.setattr(optim, name, lambda *_, **__: pytest.fail("the work began"))
        for line in *WRITERS, "contingencies town", "export town":
            status, _, err = command(f"{line} --out town/../results/out")
            assert status == 2 and "Another run is writing" in err, line
        assert command("simulate town --out results/other").status == 0
        assert any(Path("results").glob(".out.*.partial/buses.csv"))
        first.kill()
    assert command("simulate town --out results/out").status == 0
    assert sorted(os.listdir("results")) == ["other", "out"]


def a_case_appears():
    Path("results/out").mkdir()
    Path("results/out/case.toml").touch()


def the_parent_becomes_a_file():
    Path("results").rename("elsewhere")
    Path("results").touch()


@pytest.mark.parametrize("mishap", [a_case_appears, the_parent_becomes_a_file])
def test_a_result_whose_folder_is_spoilt_during_the_work_is_kept(command, monkeypatch, mishap):
    dispatch = optim.dispatch
    monkeypatch.setattr(optim, "dispatch", lambda *args, **options: mishap() or dispatch(*args, **options))
    monkeypatch.setattr(tempfile, "tempdir", os.getcwd())
    status, _, err = command("dispatch town --out results/out")
    kept = contents(re.search(r"is kept as (.+)", err)[1])
    assert status == 2 and json.loads(kept["summary.json"])["sound"] and "report.html" in kept


def test_a_drive_without_locks_stops_nothing(command, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("iesenv._lock._lock", refuse)
    assert command("simulate town --out out").status == 0 and sorted(os.listdir()) == ["out", "town"]


def test_a_full_disk_names_the_file_in_out_and_not_in_the_hidden_folder(command, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("iesenv._folders._flush", full)
    status, _, err = command("simulate town --out out --tables costs")
    assert status == 2 and f"Could not write {Path('out', 'costs.csv')}: No space left" in err


def test_a_table_that_only_a_dispatch_has_is_not_taken_for_a_misspelling(command):
    status, _, err = command("simulate town --tables prices")
    assert status == 2 and "Did you mean" not in err and "buses, lines" in err
