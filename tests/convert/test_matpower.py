"""MATPOWER files, against published results and against the format's own admittance matrix."""

import numpy as np
import pandas as pd
import pytest

import iesenv
import optim
from iesenv.convert import ImportNote, import_files
from tests.case.conftest import only_problem
from tests.convert.conftest import assert_near

SMALL = """function mpc = small
% It's made up; mpc.bus = [1 2 3];
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    1 3 0 0 0 0 1 1 0 110 1 1.1 0.9;   % the grid
    5, 1, 2, 0.5, 0.1, 0.8, 1, 1, 0, 20, 1, 1.1, 0.9;  7 1 3 1 0 0 1 1 0 ...
       20 1 1.1 0.9
];
mpc.gen = [1 0 0 Inf -Inf 1.03 100 1 50 0; 7 1 0.2 0 0 1 100 1 1.5 0; 5 9 0 0 0 1 100 0 9 0];
mpc.branch = [
    1 5 0.004 0.06 0.02 25 0 0 0.975 30 1;
    5 7 0.02 0.03 0.01 0 0 0 0 0 1;
    1 7 0.01 0.2 0 0 0 0 0 28 1;
    5 7 1 1 0 0 0 0 0 0 0;
];
mpc.gencost = [2 0 0 3 0 80 0; 2 0 0 2 120 0 0; 2 0 0 2 1 0 0];
"""


def imported(tmp_path, text):
    (tmp_path / "case.m").write_text(text)
    return import_files(tmp_path / "case.m")


def test_taps_shifts_and_charging(tmp_path):
    admittance = np.diag([0, 0.01 + 0.08j, 0])
    branches = [
        (0, 1, 0.004 + 0.06j, 0.02, 0.975, 30),
        (1, 2, 0.02 + 0.03j, 0.01, 1, 0),
        (0, 2, 0.01 + 0.2j, 0, 1, 28),
    ]
    for start, end, z, b, ratio, shift in branches:
        tap, own = ratio * np.exp(1j * np.radians(shift)), 1 / z + 0.5j * b
        admittance[np.ix_([start, end], [start, end])] += [
            [own / ratio**2, -1 / z / tap.conj()],
            [-1 / z / tap, own],
        ]
    v, injected = np.array([1.03, np.exp(-0.5j), np.exp(-0.5j)]), np.array([-0.2 - 0.05j, -0.2 - 0.08j])
    for _ in range(100):
        v[1:] = np.linalg.solve(admittance[1:, 1:], (injected / v[1:]).conj() - admittance[1:, 0] * v[0])
    result = iesenv.simulate(imported(tmp_path, SMALL))
    assert result.buses["id"].tolist() == ["1", "5", "7"]
    assert_near(result.buses["v_pu"], np.abs(v), 1e-8)
    bought_kw = 10_000 * (v[0] * (admittance @ v)[0].conj()).real
    assert result.cost == pytest.approx(0.08 * bought_kw + 0.12 * 1000)


def feeder(stem, kv):
    buses, branches = (pd.read_csv(f"{stem}_{name}.csv") for name in ("buses", "branches"))
    buses = buses.rename(columns={"kw": "p_kw", "kvar": "q_kvar"})
    branches = branches.rename(columns={"from": "from_bus", "to": "to_bus", "closed": "in_service"})
    bus = "\n".join(
        f"{row.bus} {3 if row.bus == 1 else 1} {row.p_kw} {row.q_kvar} 0 0 1 1 0 {kv} 1 1.1 0.9;"
        for row in buses.itertuples()
    )
    branch = "\n".join(
        f"{row.from_bus} {row.to_bus} {row.r_ohm} {row.x_ohm} 0 0 0 0 0 0 {int(row.in_service)};"
        for row in branches.itertuples()
    )
    return f"""function mpc = feeder
        mpc.baseMVA = 10;
        mpc.bus = [ %% in kW\n{bus}];
        mpc.gen = [1 0 0 10 -10 1 100 1 10 0];
        mpc.branch = [{branch}];
        [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, ...
            BASE_KV] = idx_bus;
        Vbase = mpc.bus(1, BASE_KV) * 1e3;
        Sbase = mpc.baseMVA * 1e6;
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
    """


def test_a_feeder_in_ohms_and_kilowatts(tmp_path, shared):
    """MATPOWER's feeders end in code that converts their units. Read as plain data they are wrong."""
    result = iesenv.simulate(imported(tmp_path, feeder(shared / "data" / "feeders" / "case33bw", 12.66)))
    assert result.lines["loss_kw"].sum() == pytest.approx(202.677, abs=1e-3)
    assert result.buses["v_pu"].min() == pytest.approx(0.91309, abs=1e-5)


def two_buses(gen="1 0 0 9 -9 1 1 1 9 0", load="2 1 1 0", branch="0.05 0 0 0", cost="2 0 0 2 100 0", base="1"):
    return f"""mpc.baseMVA = {base};
        mpc.bus = [1 3 0 0 0 0 1 1 0 10 1 1.1 0.8; {load} 0 0 1 1 0 10 1 1.1 0.8];
        mpc.gen = [{gen}];
        mpc.branch = [1 2 {branch} 0 0 0 0 1];
        mpc.gencost = [{cost}];
    """


def test_arithmetic(tmp_path):
    case = imported(tmp_path, two_buses(load="2 1 (3 - 1)/sqrt(4) -2^2 + 4", branch="1 / 20 0 0 0", base="10/3"))
    assert case.loads[["kw", "kvar"]].to_numpy().tolist() == [[1000, 0]]
    # v (1 - v) = r p, with p = 0.3 pu
    assert iesenv.simulate(case).buses["v_pu"][1] == pytest.approx((1 + np.sqrt(1 - 4 * 0.05 * 0.3)) / 2)


def test_a_pv_bus_keeps_the_reactive_limit_that_its_power_flow_keeps(tmp_path):
    text = two_buses("1 0 0 9 -9 1 1 1 9 0; 2 1 0 0.1 -0.2 1.02 1 1 2 0", "2 2 1 0", "0 0.1 0 0")
    with pytest.warns(ImportNote, match="gen 2: its kvar_max was left out"):
        case = imported(tmp_path, text)
    assert iesenv.simulate(case).devices["kvar"][0] == pytest.approx(1000 * 1.02 * 0.02 / 0.1)
    assert case.devices["kvar_min"][0] == -200


def test_pmin_and_exports(tmp_path):
    """The generator is dearer than the grid, so it runs at its PMIN, and what the load leaves is sold."""
    gens, costs = "1 0 0 9 -9 1 1 1 9 -9; 2 4 0 0 0 1 1 1 5 3", "2 0 0 2 100 0 0 0; 1 0 0 2 0 0 10 1500"
    best = optim.dispatch(imported(tmp_path, two_buses(gens, branch="0 0.01 0 0", cost=costs)))
    assert best.cost == pytest.approx(3 * 150 - 2 * 100)


@pytest.mark.parametrize(
    ("other", "kept"), [("", False), ("; 2 0 0 0 0 1 1 1 0.03 0", False), ("; 2 0 0 0 0 1 1 1 1 0", True)]
)
def test_a_slack_limit_that_no_dispatch_can_keep_is_dropped(tmp_path, other, kept):
    """The load is within it, but not with its 56 kW of losses."""
    with pytest.warns(ImportNote, match="gen 1: gives 1.056 MW"):
        case = imported(tmp_path, two_buses("1 0 0 9 -9 1 1 1 1.01 0" + other))
    assert case.supplies["max_kw"][0] == (1010 if kept else np.inf)


def test_an_isolated_bus_takes_no_part(tmp_path):
    result = iesenv.simulate(imported(tmp_path, two_buses("1 0 0 9 -9 1 1 1 9 0; 2 1 0 0 0 1 1 1 1 1", "2 4 1 0")))
    assert (result.unserved_kwh, result.cost, len(result.violations), len(result.devices)) == (0, 0, 0, 0)


@pytest.mark.parametrize("tap", [0, 0.95])
def test_rate_a_is_apparent_power(tmp_path, tap):
    text = two_buses("1 0 0 9 -9 1.08 1 1 9 0", branch="0.05 0 0 2").replace(" 0 0 0 0 1];", f" 0 0 {tap} 0 1];")
    result = iesenv.simulate(imported(tmp_path, text))
    loading = (result.transformers if tap else result.lines)["loading"][0]
    assert loading == pytest.approx(result.supplies["kw"][0] / 2000)


def test_a_feeder_beyond_its_slack_limit_sheds_nothing(tmp_path, shared):
    """MATPOWER's case136ma has 18.3 MW of load, and a PMAX of 10 MW."""
    folder = shared / "data" / "reconfiguration"
    result = iesenv.simulate(imported(tmp_path, feeder(folder / "bus136", 13.8)))
    assert result.unserved_kwh == 0
    assert result.lines["loss_kw"].sum() == pytest.approx(320.364, abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("mpc.gencost", "mpc.bus(:, PD) = 2 * mpc.bus(:, PD);\nmpc.gencost", "never run"),
        ("0.975", "1e300", "branch 1: its TAP must be"),
        ("0.004", "1/0", "row 1 of mpc.branch"),
        ("0.004", "rand(1)", "row 1 of mpc.branch"),
        ("0.004", "2^3^2", "row 1 of mpc.branch"),
        ("0.004", "0,004", "row 2 of mpc.branch holds 11 numbers, and row 1 12"),
        ("5 7 1 1", "5 8 1 1", "branch 4: is at a bus that does not exist"),
        ("mpc.gencost", "mpc.dcline = [1 5 1];\nmpc.gencost", "dcline"),
        ("mpc.baseMVA = 10;", "", "mpc.baseMVA"),
    ],
)
def test_refusals(tmp_path, old, new, words):
    assert words in only_problem(lambda: imported(tmp_path, SMALL.replace(old, new))).message
