"""A plan: what to build when, what that costs, how sure that is, and what its replay found."""

import json
from dataclasses import dataclass, field, fields
from math import inf
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from iesenv import InputError
from iesenv._folders import user_path
from iesenv._output import read_csv, write_csv, write_json
from iesenv.case import Case, growth, load_case
from optim.grid import OUTAGE_COLUMNS

FORMAT = 1
AGREEMENT = 0.02  # the share by which the replayed cost may differ from the planned one
_STAGES = ["stage", "first_year", "years", "co2_t", "co2_shadow_per_t", "curtailed_kwh", "heat_cost_per_kwh"]
_CASHFLOWS = ["year", "investment", "running", "baseline_investment", "baseline_running"]
OUTAGES = ["stage", *OUTAGE_COLUMNS]


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `optim.plan` returns and `optim.load_plan` reads. docs/planning.md describes the tables."""

    case: Case
    summary: dict[str, Any]
    investments: pd.DataFrame
    costs: pd.DataFrame
    days: pd.DataFrame
    history: pd.DataFrame
    energy: pd.DataFrame
    limits: pd.DataFrame
    shortfalls: pd.DataFrame
    # A plan of the first release has no rows in these.
    stages: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_STAGES))
    cashflows: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_CASHFLOWS))
    contingencies: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=OUTAGES))  # under an N-1 rule

    @property
    def status(self) -> str:
        """`optimal` if the gap is closed, `time_limit`, or `stalled` if neither plan nor bound can be improved."""
        return self.summary["status"]

    @property
    def total_cost(self) -> float:
        """The present value of investment and operation over all stages, by the replay."""
        return self.summary["total_cost"]

    @property
    def investment_cost(self) -> float:
        """The present value of the investments, with renewals and less the value left at the end."""
        return self.summary["investment_cost"]

    @property
    def operating_cost(self) -> float:
        """The present value of running the district, by the replay."""
        return self.summary["operating_cost"]

    @property
    def lower_bound(self) -> float | None:
        """What any plan costs at least, or None. `bound_kind` says whether that is proven or estimated."""
        return self.summary["lower_bound"]

    @property
    def gap(self) -> float | None:
        """How far `total_cost` is above the lower bound, as a share of the cost. None without a bound."""
        return self.summary["gap"]

    @property
    def bound_kind(self) -> str | None:
        """`proven`, `estimated` where the bound rests on representative days, or None where there is none."""
        # The first release bounded a model near the physics.
        return self.summary.get("bound_kind", None if self.lower_bound is None else "estimated")

    @property
    def baseline_cost(self) -> float | None:
        """Of the cheapest sound plan found that builds no device and changes no heating, without a cap on CO₂."""
        return self.summary.get("baseline_cost")

    @property
    def npv(self) -> float | None:
        """The baseline's cost less this plan's."""
        return self.summary.get("npv")

    @property
    def payback_years(self) -> float | None:
        """The years until the discounted savings have repaid the extra investment for good."""
        return self.summary.get("payback_years")

    @property
    def sound(self) -> bool:
        """Whether the replay broke no limit, the cap on CO₂ and N-1 included, and left nothing unserved."""
        return not (self.summary["replay"]["violations"] or self.summary["replay"]["unserved_kwh"])

    @property
    def _caveat(self) -> str | None:
        """For a plan that the first release wrote, whose total was its model's: a warning if the replay's is far."""
        replayed = self.summary["replay"]["total_cost"]
        difference = replayed - self.total_cost
        # Against all the money that moves, since earnings can bring the total itself near 0.
        if abs(difference) <= max(AGREEMENT * self.costs["cost"].abs().sum(), 1.0):
            return None
        share = f"{abs(difference / self.total_cost):.1%} " if abs(self.total_cost) >= 1 else ""
        gap = "" if self.gap is None else f", as is the gap of {self.gap:.2%}"
        return (
            f"In the exact simulator the plan costs {replayed:,.0f}, {share}{'more' if difference > 0 else 'less'} "
            f"than planned. The total of {self.total_cost:,.0f} is the planning model's{gap}. "
            "Go by the replayed cost; another plan may be cheaper there."
        )

    def case_at(self, stage: int) -> Case:
        """The district in a stage, with its changes applied, its loads grown and the investments so far made."""
        return growth.grow(self.case, self.investments, stage)

    def save(self, out: str | PathLike[str]) -> None:
        """Write the tables, summary.json, report.html, plan.xlsx and a copy of the case into the folder `out`.

        If `out` ends in .xlsx, write only that workbook.
        """
        from optim._saving import is_workbook, save, save_workbook

        if is_workbook(out):
            save_workbook(self, out)
        else:
            save(self, out)

    def _write(self, folder: Path) -> None:
        from optim._saving import save_workbook

        self.case.save(folder / "case")
        save_workbook(self, folder / "plan.xlsx")
        for name in _tables_of(self.case):
            write_csv(getattr(self, name), folder / f"{name}.csv")
        write_json(self.summary, folder / "summary.json")

    def __repr__(self) -> str:
        gap = "no bound" if self.gap is None else f"{self.bound_kind} gap {self.gap:.2%}"
        if self._caveat:
            gap += f" in the model, but {self.summary['replay']['total_cost']:,.0f} in the replay"
        return f"<Plan of {self.case.name}: {len(self.investments)} investments, {self.total_cost:,.0f}, {gap}>"

    def _repr_html_(self) -> str:
        from optim.report.notebook import html

        return html(self)


_TABLES = [each.name for each in fields(Plan)[2:]]


def _tables_of(case: Case) -> list[str]:
    return _TABLES if case.settings["planning.n_minus_1_kv"] < inf else _TABLES[:-1]


def load_plan(folder: str | PathLike[str]) -> Plan:
    """Read the folder that `iesenv plan` or `Plan.save` wrote."""
    folder = user_path(folder)
    try:
        summary = json.loads((folder / "summary.json").read_text("utf-8"))
        written, is_plan = int(summary["format"]), "investment_cost" in summary
    except (OSError, ValueError, KeyError, TypeError):
        is_plan = False
    if not is_plan:
        raise InputError(f"{folder} holds no plan. Give the --out folder of `iesenv plan`.")
    if written > FORMAT:
        raise InputError(f"The plan in {folder} has format {written}, from a later release. Upgrade iesenv.")
    case = load_case(folder / "case")
    names = _TABLES[:-3] if "baseline_cost" not in summary else _tables_of(case)
    return Plan(case, summary, *(read_csv(folder / f"{name}.csv") for name in names))
