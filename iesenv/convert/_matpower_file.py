"""The matrices of a MATPOWER case file.

The file is a MATLAB program, which is never run. Its matrices are read as data, and the few statements
with which MATPOWER's distribution feeders convert their units are recognised. Any other is refused.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from iesenv.case import text
from iesenv.case.errors import quoted, refusal
from iesenv.convert._arithmetic import evaluate, split_cells

_COMMENT = re.compile(r"^\s*%\{\s*$.*?^\s*%\}\s*$|('[^'\n]*')|%[^\n]*|\.\.\.[^\n]*\n", re.MULTILINE | re.DOTALL)
_DATA = re.compile(r"mpc\.(\w+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^'\n]*'|[^;\n\[{']+)[ \t]*(?:;|$)", re.MULTILINE)
_HARMLESS = re.compile(r"function.*|end|return|define_constants|\[\w+\]=idx_\w+|")
_VOLTS, _VA = "Vbase=mpc.bus(1BASE_KV)*1e3", "Sbase=mpc.baseMVA*1e6"
# The columns that each matrix must have, and those that it may.
_COLUMNS = {
    "bus": ("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN", ""),
    "gen": ("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN", "PC1 PC2"),
    "branch": ("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS", "ANGMIN ANGMAX"),
}
_OTHER_DATA = ("version", "baseMVA", "gencost", "areas", "bus_name", "gentype", "genfuel")


class Matrices(NamedTuple):
    base_kva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    gencost: list[list[float]]
    others: list[str]  # the names of further fields that hold something


def read(path: Path) -> Matrices:
    file = path.name
    source = _COMMENT.sub(lambda found: found[1] or " ", "\n".join(text.read_text(path, file, []).splitlines()))
    data = dict(_DATA.findall(source))
    if missing := [name for name in ("baseMVA", *_COLUMNS) if name not in data]:
        raise refusal(file, f"is not a MATPOWER case of version 2: it has no plain mpc.{missing[0]}.")
    base_kva = 1000 * evaluate(data["baseMVA"].strip("[] \t"))
    if not 0 < base_kva < math.inf:
        raise refusal(file, f"mpc.baseMVA must be a number above 0, not {quoted(data['baseMVA'])}.")
    bus, gen, branch = (_table(file, name, data[name]) for name in _COLUMNS)
    if bus.empty:
        raise refusal(file, "mpc.bus is empty.")
    _convert_units(file, _DATA.sub("", source), bus, branch, base_kva)
    others = [name for name in data if name not in (*_COLUMNS, *_OTHER_DATA) and data[name].strip("[]{} \n")]
    return Matrices(base_kva, bus, gen, branch, _matrix(file, "gencost", data.get("gencost", "[]")), others)


def _matrix(file: str, name: str, literal: str) -> list[list[float]]:
    rows = [cells for row in re.split(r"[;\n]", literal.strip("[]")) if (cells := split_cells(row))]
    values = [[evaluate(cell) for cell in row] for row in rows]
    for number, (row, found) in enumerate(zip(rows, values, strict=True), 1):
        for cell, value in zip(row, found, strict=True):
            if math.isnan(value):
                raise refusal(file, f"row {number} of mpc.{name} holds {quoted(cell)}, which is no number.")
    return values


def _table(file: str, name: str, literal: str) -> pd.DataFrame:
    needed, further = (names.split() for names in _COLUMNS[name])
    rows, width = _matrix(file, name, literal), len(needed) + len(further)
    for number, row in enumerate(rows, 1):
        if len(row) < len(needed):
            raise refusal(file, f"row {number} of mpc.{name} must hold {len(needed)} numbers, not {len(row)}.")
        if len(row) != len(rows[0]):
            raise refusal(file, f"row {number} of mpc.{name} holds {len(row)} numbers, and row 1 {len(rows[0])}.")
    return pd.DataFrame([(row + [0.0] * width)[:width] for row in rows], columns=needed + further, dtype=float)


def _convert_units(file: str, code: str, bus: pd.DataFrame, branch: pd.DataFrame, base_kva: float) -> None:
    seen, factor = set(), None
    for statement in re.split(r"[;\n]", code):
        bare = re.sub(r"[\s,]", "", statement)
        seen.add(bare)
        if bare == "mpc.branch(:[BR_RBR_X])=mpc.branch(:[BR_RBR_X])/(Vbase^2/Sbase)" and {_VOLTS, _VA} <= seen:
            branch[["BR_R", "BR_X"]] /= bus["BASE_KV"].iloc[0] ** 2 * 1000 / base_kva
        elif bare == "mpc.bus(:[PDQD])=mpc.bus(:[PDQD])/1e3":
            bus[["PD", "QD"]] /= 1000
        elif re.fullmatch(r"pf=(0?\.\d+|1)", bare):
            factor = float(bare[3:])
        elif bare == "mpc.bus(:QD)=mpc.bus(:PD)*sin(acos(pf))" and factor:
            bus["QD"] = bus["PD"] * math.sin(math.acos(factor))
        elif bare == "mpc.bus(:PD)=mpc.bus(:PD)*pf" and factor:
            bus["PD"] *= factor
        elif bare not in (_VOLTS, _VA) and not _HARMLESS.fullmatch(bare):
            message = f"holds code, which is never run: {quoted(statement.strip())}. Write it out with savecase."
            raise refusal(file, message)
