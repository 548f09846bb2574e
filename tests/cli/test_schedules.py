"""Schedules on the command line, and in saved results."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import optim
from tests.operation.hubs import hub
from tests.operation.test_rules import CHARGER, site


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text("utf-8"))


def test_simulate_says_what_it_could_not_follow(command):
    site({"capacity_kw": 800}).save("plant")
    Path("asked.csv").write_text("time,id,kw\n0,x,8000\n1,x,700\n")
    run = command("simulate plant --setpoints asked.csv --hours 2 --out out")
    assert run.status == 0 and "note: 1 set point could not be followed, by 7.2 MWh" in run.out and "ok:" not in run.out
    assert summary("out")["clipped_kwh"] == 7200
    assert pd.read_csv("out/clipped.csv").iloc[:, 1:].to_numpy().tolist() == [["x", 8000, 800]]


def test_a_dispatch_from_a_measured_state_is_saved_and_replays(command):
    hub(0, hours=8).save("hub")
    Path("sold.csv").write_text("time,id,kw\n2025-03-03 02:00,boiler,10\n")
    state = "--stored-kwh tank=100 --stored-kwh battery=200.1 --running-hours chp=1 --running-kw chp=300"
    assert command(f"dispatch hub {state} --end-kwh tank=500 --fixed sold.csv --out day").status == 0
    assert command(f"simulate hub {state} --setpoints day/setpoints.csv --out again").status == 0
    assert (summary("again")["cost"], summary("again")["clipped_kwh"]) == approx((summary("day")["cost"], 0))
    devices = pd.read_csv("day/devices.csv").set_index("id")
    assert devices.loc["boiler", "kw"].iloc[2] == approx(10) and devices.loc["tank", "stored_kwh"].iloc[-1] > 499.99
    assert "Committed units" in Path("day/report.html").read_text("utf-8")


@pytest.mark.parametrize("flags", ["tank", "tank=1,5", "=3", "tank=nan", "tank=1 --stored-kwh tank=2"])
def test_a_flag_that_is_no_id_and_number_is_refused(command, flags):
    run = command(f"dispatch town --stored-kwh {flags}")
    assert run.status == 2 and "--stored-kwh" in run.err


def test_every_kind_of_cost_is_in_the_report_and_a_session_s_id_stays_text(tmp_path):
    case = site(CHARGER, sessions=[("=<b>van", "00:00", "02:00", 90, 20)])
    unit = {"id": "y", "kind": "generator", "bus": "p", "capacity_kw": 900, "start_cost": 50}
    case = case.replace(devices=[*case.devices.to_dict("records"), unit])
    optim.dispatch(case, extra=[lambda day: day.cost("wear", 0.01 * day.device_kw("y"))]).save(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert all(word in page for word in (": starts", "Wear", "&lt;b&gt;van")) and "<b>van" not in page
    for name in "sessions", "setpoints", "shortfalls":
        assert "'=<b>van" in (tmp_path / "out" / f"{name}.csv").read_text("utf-8")
