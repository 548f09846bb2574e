"""A run in chunks, and on disk, against the same run in one piece and in memory."""

import json
import os
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from iesenv import InputError, _chunks
from iesenv._output import read_csv
from iesenv.physics.model import build
from optim.report import write_report
from tests.districts import district, district_tables, random_setpoints
from tests.physics.regulated import regulated_district
from tests.physics.small import network

TABLES = (
    *("buses", "lines", "transformers", "gas_nodes", "gas_pipes", "heat_nodes", "heat_pipes", "supplies", "devices"),
    *("loads", "controls", "setpoints", "clipped", "violations", "sessions", "balance", "costs"),
)
ODD = '=1+1,"%b"\n],[null<b>'
SEEDS = range(30 if os.environ.get("IESENV_SLOW") else 2)


def busy(seed):
    """Stores, a unit, sessions, monthly peaks, shedding and broken limits, over a month's end and a clock change."""
    settings, tables = district_tables(seed, steps=30, load=3, operated=True, loops=seed % 2)
    shift = pd.Timestamp("2030-03-31") - tables["profiles"]["time"][0]
    for table, column in ("profiles", "time"), ("sessions", "arrival"), ("sessions", "departure"):
        tables[table][column] = (tables[table][column] + shift).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    tables["supplies"] = tables["supplies"].assign(peak_price_per_kw=9, peak_period="month", max_kw=1500)
    tables["lines"]["max_a"] *= 0.4
    tables["devices"]["id"] = tables["devices"]["id"].replace("battery", ODD)
    case = iesenv.Case(settings, **tables)
    asked = {name: kw[2:] for name, kw in random_setpoints(case, seed, 1.3).items()}
    asked |= {"van0": 9, "P7-load": np.arange(28) // 25 * 5}
    now = {"stored_kwh": {ODD: 10}, "running_hours": {"chp": 1}, "peak_kw": {"power-supply0": 900}}
    return {"case": case, "setpoints": asked, "start": 2, **now}


def regulated(seed):
    """With its set points and controls as long tables, in no order."""
    case, rng = regulated_district(seed, steps=9), np.random.default_rng(seed)
    first = iesenv.simulate(case)
    tables = {"setpoints": first.setpoints.assign(kw=lambda rows: rng.uniform(-50, 200, len(rows)))}
    tables["controls"] = first.controls.assign(value=lambda rows: rng.uniform(-5, 5, len(rows)))
    return {"case": case} | {name: rows.sample(frac=0.8, random_state=seed) for name, rows in tables.items()}


def in_chunks(monkeypatch, case, steps):
    monkeypatch.setattr(_chunks, "CHUNK_BYTES", steps * build(case).work.blank.nbytes)


def assert_same(found, wanted, name):
    """Times by their instants, and only sums with any room."""
    assert list(found.columns) == list(wanted.columns) and len(found) == len(wanted), name
    for column in wanted.columns if len(wanted) else ():
        if column in ("time", "arrival", "departure"):
            assert pd.to_datetime(found[column], utc=True).tolist() == pd.to_datetime(wanted[column], utc=True).tolist()
        elif wanted[column].dtype == float:
            room = 1e-9 if name in ("costs", "balance") else 0
            np.testing.assert_allclose(found[column].to_numpy(float), wanted[column], room, room, err_msg=name)
        else:
            assert found[column].tolist() == wanted[column].tolist(), name


def page(result, path):
    write_report(result, path)
    return path.read_bytes()


@pytest.mark.parametrize(
    ("make", "seed", "format"),
    [(make, seed, ("csv", "parquet")[seed % 2]) for make in (busy, regulated) for seed in SEEDS],
)
def test_a_streamed_run_is_the_run_in_memory(make, seed, format, tmp_path, monkeypatch):
    if format == "parquet":
        pytest.importorskip("pyarrow")
    arguments, seen = make(seed), []
    whole = iesenv.simulate(**arguments)
    tables, report = {name: getattr(whole, name) for name in TABLES}, page(whole, tmp_path / "whole.html")
    steps, state = round(whole.summary["hours"]), whole.state_at(8)
    assert len(tables["clipped"]) and (make is regulated or whole.summary["starts"] * len(tables["violations"]))

    in_chunks(monkeypatch, arguments["case"], length := 3 + seed % 5)
    streamed = iesenv.simulate(**arguments, out=tmp_path / "out", format=format, progress=lambda *at: seen.append(at))
    assert seen == [(done, steps) for done in [*range(length, steps, length), steps]]
    for name, table in tables.items():
        file = tmp_path / "out" / f"{name}.{format}"
        assert_same(read_csv(file) if format == "csv" else pd.read_parquet(file), table, name)
    summary = {
        key: pytest.approx(value, rel=1e-12) if type(value) is float else value for key, value in whole.summary.items()
    }
    assert json.loads((tmp_path / "out" / "summary.json").read_text()) == summary
    assert page(streamed, tmp_path / "streamed.html") == report
    assert_same(streamed.setpoints, tables["setpoints"], "setpoints")
    assert streamed.state_at(8) == state


def test_the_files_are_those_of_save_to_the_byte_even_in_chunks_of_one_step(tmp_path, monkeypatch):
    """A chunk that holds only a midnight still has the time of day."""
    case = district(0, steps=3, load=9)
    in_chunks(monkeypatch, case, 1)
    iesenv.simulate(case, out=tmp_path / "streamed")
    iesenv.simulate(case).save(tmp_path / "saved")
    streamed, saved = ({f.name: f.read_bytes() for f in (tmp_path / name).iterdir()} for name in ("streamed", "saved"))
    assert streamed == saved and b"\n2030-01-07 00:00:00,P0," in saved["buses.csv"]


def test_memory_does_not_grow_with_the_states(tmp_path, monkeypatch):
    case = district(0, nodes=300, steps=1200, carriers=("power",), load=0.2)
    in_chunks(monkeypatch, case, 100)
    tracemalloc.start()
    iesenv.simulate(case, dict.fromkeys(case.loads["id"], 0), out=tmp_path / "out", tables=["supplies"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1200 * build(case).work.blank.nbytes / 3


def test_only_the_chosen_tables_are_written_and_earlier_ones_go(tmp_path):
    case = district(0, steps=2)
    iesenv.simulate(case, out=tmp_path / "out")
    optim.dispatch(case).save(tmp_path / "out", tables=["prices", "buses"])
    assert {file.name for file in (tmp_path / "out").glob("[!.]*")} == {
        *("prices.csv", "buses.csv", "summary.json", "report.html")
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tables": ["busses"]}, "no table .busses.*buses"),
        ({"tables": "prices"}, "no table .prices"),
        ({"format": "xlsx"}, "csv or parquet"),
        ({"format": "parquet"}, r"iesenv\[parquet\]"),
        ({"tables": ["buses"], "out": None}, "Give out"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_work(tmp_path, monkeypatch, options, message):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises((InputError, ImportError), match=message):
        iesenv.simulate(network("power"), **{"out": tmp_path / "a" / "out"} | options, progress=pytest.fail)
    assert not os.listdir(tmp_path)


def test_parquet_is_read_back(tmp_path):
    pytest.importorskip("pyarrow")
    arguments = regulated(0)
    first = iesenv.simulate(**arguments, out=tmp_path / "out", format="parquet")
    files = {name: tmp_path / "out" / f"{name}.parquet" for name in ("setpoints", "controls")}
    assert iesenv.simulate(arguments["case"], **files).cost == pytest.approx(first.cost, rel=1e-12)
    with pytest.raises(InputError, match="would replace the input"):
        iesenv.simulate(arguments["case"], **files, out=tmp_path / "out")
    first.setpoints.replace("pv", "vp").set_index("time").to_parquet(files["setpoints"])
    with pytest.raises(InputError, match=r"setpoints.parquet, row \d+, column id"):
        iesenv.simulate(arguments["case"], files["setpoints"])
    files["setpoints"].write_bytes(files["setpoints"].read_bytes()[:-9])
    with pytest.raises(InputError, match="not a Parquet file, or is damaged"):
        iesenv.simulate(arguments["case"], files["setpoints"])
