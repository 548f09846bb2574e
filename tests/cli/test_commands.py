import json
import os
import sys
from pathlib import Path

import pytest

import iesenv
import optim
from iesenv._output import read_csv
from tests.physics.regulated import substation
from tests.report.works import old_works, works
from tests.sweep.town import WITH_ENGINE, WITHOUT_ENGINE, stranded_town, town


def summary(folder):
    assert (Path(folder) / "report.html").is_file()
    return json.loads((Path(folder) / "summary.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("target", ["mine", "mine.xlsx"])
def test_a_new_case_passes_the_check_and_is_not_overwritten(command, target):
    assert command(f"new yang2020 {target}").status == 0
    checked = command(f"check {target}")
    assert checked.status == 0 and "valid case" in checked.out and "Warning" in checked.err
    assert command(f"new park {target}").status == 2


def test_check_lists_every_error_with_its_place(command):
    Path("town/loads.csv").write_text("id,carrier,node,kw\nmill,power,bb,100\nschool,power,b,lots\n")
    status, out, err = command("check town")
    assert (status, out) == (2, "")
    assert "row 2, column node" in err and "row 3, column kw" in err


def test_simulate_writes_to_a_default_folder(command):
    assert command("simulate town").status == 0
    assert summary("results/town-simulate")["cost"] == pytest.approx(100 * 0.2, rel=1e-4)


def test_what_a_killed_run_left_is_cleared_once_it_is_old(command):
    old, young, other = (Path(f".{name}.partial") for name in ("out.0123abcd", "out.4567abcd", "other.0123abcd"))
    for folder in old, young, other:
        folder.mkdir()
        (folder / "costs.csv").write_text("half")
    for folder in old, other:
        os.utime(folder, (0, 0))
    assert command("simulate town --out out").status == 0
    assert set(Path().glob(".*.partial")) == {young, other}


def test_a_simulation_saved_from_python_has_the_files_of_the_command(command):
    assert command("simulate town --out command").status == 0
    iesenv.simulate(town(name="<i>Town</i>")).save("python")
    assert {path.name for path in Path("python").iterdir()} == {path.name for path in Path("command").iterdir()}
    page = Path("python/report.html").read_text(encoding="utf-8")
    assert "&lt;i&gt;Town" in page and "<i>" not in page and "<th>cost</th><td>20" in page


def test_a_tilde_is_the_home_folder_in_every_path(command, monkeypatch):
    home = Path("home").resolve()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    for line in (
        "new town ~/town",
        "plan ~/town --out=~/plan",
        "dispatch ~/town --plan=~/plan --out=~/day",
        "simulate ~/town --plan=~/plan --setpoints=~/day/setpoints.csv --out=~/flows",
    ):
        assert command(line).status == 0
    assert command("simulate ~/town --out=~/town").status == 2
    result = iesenv.simulate("~/town")
    result.save("~/saved")
    optim.report.write_report(result, "~/page.html")
    assert iesenv.convert.export("~/town", "~/map", formats="geojson") == [home / "map/map.geojson"]
    optim.sweep("~/town", {"factor.price": [1]}, checkpoint="~/sweep.json")
    names = {"town", "plan", "day", "flows", "saved", "page.html", "map", "sweep.json"}
    assert {path.name for path in home.iterdir()} == names and not Path("~").exists()


def test_set_points_for_a_part_of_the_run_are_noted(command):
    Path("hour.csv").write_text("time,id,kw\n2025-01-01 00:00,chp,400\n2025-01-01 00:00,boiler,0\n")
    assert "covers 1 of the 3 steps" in command("simulate park --setpoints hour.csv --hours 3").err
    assert "covers" not in command("simulate park --setpoints hour.csv --hours 1").err


def test_a_doubtful_case_is_not_dispatched_in_silence(command):
    town(supplies=town().supplies.assign(price_per_kwh=200)).save("per-mwh")
    assert "1 warning. To read more: iesenv check per-mwh" in command("dispatch per-mwh").err
    assert "warning" not in command("dispatch town").err


def test_a_plan_is_printed_and_handed_to_the_other_commands(command):
    status, out, err = command("plan town --out plan")
    assert status == 0 and summary("plan")["total_cost"] == pytest.approx(WITHOUT_ENGINE[0.2], rel=1e-4)
    assert "2 1 Build Line school cable 100 m 1,000" in " ".join(out.split())
    assert "lower bound" in err and "\x1b" not in out + err
    for line, kw in (
        ("dispatch town --stage 2", 150),
        ("simulate town", 150),
        ("simulate town --stage 1", 100),
    ):
        assert command(f"{line} --plan plan --out run").status == 0
        assert summary("run")["cost"] == pytest.approx(kw * 0.2, rel=1e-4)
    assert command("export town --plan plan --stage 2 --out map --format geojson").status == 0
    assert command("plan town --out plan --resume").status == 0


def test_a_plan_prints_its_business_case_and_hands_on_its_sizes_and_retirements(command):
    # 219 t allow 50 kW from the grid. The other 50 kW cost 5,000 each, and save 4,274.88.
    old_works(cost_per_kw=5000, cap=219).save("works")
    status, out, _ = command("plan works --gap 0.0001 --out plan")
    out = " ".join(out.split())
    assert status == 0 and Path("plan/plan.xlsx").is_file()
    assert "Extra cost against the baseline 36,2" in out and "CO2 avoided 67.8" in out and "cap 219 t" in out
    assert command("simulate works --plan plan --out run").status == 0
    assert summary("run")["cost"] == pytest.approx(50 * 0.2, rel=1e-3)
    assert set(read_csv("run/devices.csv")["id"]) == {"site", "ordered"}
    for stage, there in (1, {"site", "leased"}), (2, {"site", "ordered"}):
        assert command(f"export works --plan plan --stage {stage} --out map --format geojson").status == 0
        rows = [each["properties"] for each in json.loads(Path("map/map.geojson").read_text("utf-8"))["features"]]
        assert {row["id"] for row in rows if row.get("in_service")} == there


def test_a_missed_cap_ends_with_status_3(command):
    works(cap=300, most_kw=20).save("works")
    status, out, _ = command("plan works")
    assert status == 3 and "FAIL: The cap on CO2 is missed by 50.4 t a year in 2030" in out


def test_a_dispatch_replays_from_its_set_points(command):
    assert command("dispatch park --start 2025-01-02T06:00 --out day").status == 0
    assert command("simulate park --start 30 --hours 24 --setpoints day/setpoints.csv --out again").status == 0
    assert summary("again")["cost"] == pytest.approx(summary("day")["cost"], rel=1e-6)
    assert read_csv("day/buses.csv")["time"].nunique() == 24


@pytest.mark.parametrize(("line", "status"), [("dispatch --stage 2", 3), ("plan", 3), ("simulate --stage 2", 0)])
def test_unserved_demand_is_written_and_named(command, line, status):
    stranded_town().save("stranded")
    run = command(f"{line} stranded --out out")
    assert run.status == status and "school" in run.out and "unserved" in run.out
    assert summary("out").get("replay", summary("out"))["unserved_kwh"] > 0


def test_evaluate_scores_the_policies_named(command):
    assert command("evaluate park --policy idle --policy random --episodes 2 --out scores").status == 0
    assert set(summary("scores")["policies"]) == {"optimum", "idle", "random"}


def test_evaluate_takes_wrappers_and_every_option(command):
    flags = "--forecast-hours 1,6 --option network_state=true --option storage_value={tank=0.04} --option version=0"
    line = f"evaluate park --policy random --episodes 1 --wrapper optim.policies:SafeAction {flags} --out scores"
    assert command(line).status == 0
    expected = {"forecast_hours": [1, 6], "network_state": True, "storage_value": {"tank": 0.04}, "version": 0}
    assert summary("scores")["options"] == expected and summary("scores")["environment"] == "iesenv/District-v0"
    assert summary("scores")["policies"]["random"]["violations"] == 0


def test_sweep_plans_each_variant(command):
    assert command("sweep town --vary factor.price=1,2 --vary costs.co2_per_t=0 --out sweep").status == 0
    costs = read_csv("sweep/variants.csv")["total_cost"].tolist()
    assert costs == pytest.approx([WITHOUT_ENGINE[0.2], WITH_ENGINE[0.4]], rel=1e-4)
    assert "many plans" in command("simulate town --plan sweep").err


def test_an_export_imports_again(command):
    pytest.importorskip("pandapower")
    assert command("export town --format pandapower --out exported").status == 0
    assert command(f"import {next(Path('exported').glob('*.json'))} --out imported").status == 0
    assert iesenv.simulate("imported").supplies["kw"].sum() == pytest.approx(100, rel=1e-4)


def test_an_import_tells_what_is_left_to_fill_in(command):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 0.4))
    pp.to_json(net, "bare.json")
    Path("meter.csv").write_text("time,meter\n2025-01-01 00:00,1\n2025-01-01 01:00,2\n")
    err = command("import bare.json meter.csv").err
    assert "Nothing follows the profiles" in err and "No supply has a price" in err and "Warning" not in err
    pp.create_poly_cost(net, 0, "ext_grid", 200)
    pp.to_json(net, "priced.json")
    status, _, err = command("import priced.json")
    assert status == 0 and " yet" not in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate nowhere", "nowhere"),
        ("new parc mine", "park"),
        ("import missing.json", "missing.json"),
        ("new town mine.csv", "Name a folder"),
        ("simulate town --start 5", "start"),
        ("simulate park --start yesterday", "yesterday"),
        ("simulate town --hours -1", "hours"),
        ("simulate town --setpoints missing.csv", "missing.csv"),
        ("simulate town --plan town", "no investments.csv"),
        ("simulate town --stage 3", "from 1 to 2"),
        ("dispatch town --workers 0", "workers"),
        ("dispatch town --solver guess", "solver"),
        ("dispatch town --formulation guess", "formulation"),
        ("plan town --out plan.xlsx", "takes a folder"),
        ("plan town --gap -1", "gap"),
        ("plan town --gap nan", "gap"),
        ("plan town --time-limit -5", "time"),
        ("plan town --method guess", "improved"),
        ("evaluate park --policy guess", "guess"),
        ("evaluate park --option sheding=true", "shedding"),
        ("evaluate park --option shedding", "KEY=VALUE"),
        ("evaluate park --option shedding=2", "True or False"),
        ("evaluate park --forecast-hours soon", "1,2,6,24"),
        ("evaluate park --wrapper gymnasium.wrappers:RescaleAction", "alone"),
        ("evaluate park --wrapper math:pi", "alone"),
        ("export town --format guess", "guess"),
        ("sweep town", "--vary"),
        ("sweep town --vary factor.price", "KEY=A,B"),
        ("sweep town --vary factor.price=1 --vary factor.price=2", "twice"),
        ("sweep town --vary factor.price=1 --gap -1", "gap"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(command, line, message):
    status, _, err = command(line)
    assert status == 2 and message in err
    assert [path.name for path in Path().iterdir()] == ["town"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stage,id\n1,a\n", "no column table, type"),
        ("stage,table,id,type\nsoon,lines,school,cable\n", "row 2"),
    ],
)
def test_an_edited_plan_is_checked(command, text, message):
    Path("investments.csv").write_text(text)
    status, _, err = command("simulate town --plan investments.csv")
    assert status == 2 and message in err


@pytest.mark.parametrize("out", ["town", "town/case.toml", "."])
def test_a_bad_folder_is_refused_before_the_work(command, monkeypatch, out):
    monkeypatch.setattr(optim, "plan", lambda *_, **__: pytest.fail("the work began"))
    assert command(f"plan town --out {out}").status == 2


def test_a_missing_extra_says_what_to_install(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = command("sweep town --vary factor.price=1 --scheduler never-reached")
    assert status == 2 and "[dask]" in err


def test_a_solver_failure_gets_a_message(command, monkeypatch):
    def give_up(*_, **__):
        raise optim.SolverError("no solver could finish")

    monkeypatch.setattr(optim, "dispatch", give_up)
    status, _, err = command("dispatch town")
    assert status == 1 and "no solver could finish" in err


def test_names_are_printed_as_typed(command):
    town(name="[bold]x[/oops] :smile:", school="[/red]").save("odd")
    status, out, _ = command("plan odd")
    assert status == 0 and "[bold]x[/oops] :smile:" in out and "Line [/red]" in out
    err = command("check [/oops]\x1b[2J").err
    assert "[/oops]" in err and "\x1b" not in err


def test_simulate_reads_controls_and_says_when_they_are_left_out(command):
    substation().save("tapped")
    Path("taps.csv").write_text("time,table,id,quantity,value\n0,transformers,t,tap,2\n")
    assert command("simulate tapped --controls taps.csv --out out").status == 0
    assert read_csv(Path("out/buses.csv"))["v_pu"].tolist() == pytest.approx([1, 1 / 1.05])
    assert "--controls" in command("simulate tapped --setpoints out/setpoints.csv").err
    assert command("simulate town --controls taps.csv").status == 2
