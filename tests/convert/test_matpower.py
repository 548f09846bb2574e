"""MATPOWER files, against published results and against the format's own admittance matrix."""

import numpy as np
import pandas as pd
import pytest

import iesenv
from iesenv.convert import import_files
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


def test_a_feeder_in_ohms_and_kilowatts(tmp_path, shared):
    """MATPOWER's feeders end in code that converts their units. Read as plain data they are wrong."""
    buses, branches = (
        pd.read_csv(shared / "data" / "feeders" / f"case33bw_{name}.csv") for name in ("buses", "branches")
    )
    bus = "\n".join(
        f"{row.bus} {3 if row.bus == 1 else 1} {row.p_kw} {row.q_kvar} 0 0 1 1 0 12.66 1 1.1 0.9;"
        for row in buses.itertuples()
    )
    branch = "\n".join(
        f"{row.from_bus} {row.to_bus} {row.r_ohm} {row.x_ohm} 0 0 0 0 0 0 {int(row.in_service)};"
        for row in branches.itertuples()
    )
    text = f"""function mpc = feeder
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
    result = iesenv.simulate(imported(tmp_path, text))
    assert result.lines["loss_kw"].sum() == pytest.approx(202.677, abs=1e-3)
    assert result.buses["v_pu"].min() == pytest.approx(0.91309, abs=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("mpc.gencost", "mpc.bus(:, PD) = 2 * mpc.bus(:, PD);\nmpc.gencost", "never run"),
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
