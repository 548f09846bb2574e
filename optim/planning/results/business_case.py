"""A plan beside its baseline: year by year, and stage by stage."""

import numpy as np
import pandas as pd

from iesenv.case import Case, assets, growth
from optim.planning import economics
from optim.planning.baseline import Accounts
from optim.planning.economics import Horizon
from optim.planning.ledger import investment_ledger, yearly_investment
from optim.planning.replay.records import StageReplay, heat_shares
from optim.planning.replay.stages import stage_cases
from optim.planning.replay.violations import co2_excess

_PAST_TIES = 1e-4  # At the very price of a cap, a dispatch would be free to choose the side that misses it.


def cashflows(case: Case, plan: Accounts, baseline: Accounts | None) -> pd.DataFrame:
    """The payments of each year, not discounted.

    The last row is the year after the horizon, which has only the salvage.
    """
    years = growth.stage_years(case)
    frame = pd.DataFrame({"year": np.arange(years.sum() + 1)})
    for prefix, accounts in ("", plan), ("baseline_", baseline):
        ledger = investment_ledger(case, accounts.investments) if accounts else None
        frame[f"{prefix}investment"] = np.nan if ledger is None else yearly_investment(case, ledger)
        frame[f"{prefix}running"] = np.append(np.repeat(accounts.running, years), 0) if accounts else np.nan
    return frame.assign(discount_factor=economics.discount(case, frame["year"].to_numpy()))


def payback_years(flows: pd.DataFrame) -> float | None:
    """From when on the discounted savings stay ahead of the extra investment. Salvage does not count."""
    invested, saved = (
        ((flows[f"baseline_{name}"] - flows[name]) * flows["discount_factor"]).to_numpy()[:-1]
        for name in ("investment", "running")
    )
    ahead = np.cumsum(invested + saved)  # as each year ends
    if not ahead[-1] > 1e-6:
        return None
    behind = np.flatnonzero(ahead - saved < 0)  # as each begins
    return 0.0 if not len(behind) else float(behind[-1] + min(1 - ahead[behind[-1]] / max(saved[behind[-1]], 1e-9), 1))


def stages(
    case: Case, plan: Accounts, baseline: Accounts | None, ledger: pd.DataFrame, replays: list[StageReplay]
) -> pd.DataFrame:
    """A row for each stage, with the figures of one year."""
    years, per_year, caps = growth.stage_years(case), economics.profiles_per_year(case), Horizon(case).co2_max_kg
    missed = co2_excess(np.array([replay.co2_kg for replay in replays]), caps) > 0
    shadow = [1000 * (1 + _PAST_TIES) * replay.co2_price for replay in replays]
    heat_kwh = -np.array([sum(each.kwh.get(("heat", part), 0) for part in ("load", "unserved")) for each in replays])
    heat_cost = _fixed_heat_costs(case, plan, ledger) + [per_year * replay.sums["heat_cost"] for replay in replays]
    return pd.DataFrame(
        {
            "stage": np.arange(1, len(years) + 1),
            "first_year": (case.settings["planning.first_year"] or 0) + np.cumsum(years) - years,
            "years": years,
            "co2_t": plan.co2_t,
            "co2_max_t": np.where(np.isfinite(caps), (caps * per_year / 1000).round(6), np.nan),
            "co2_shadow_per_t": np.where(missed, np.nan, shadow),
            "curtailed_kwh": [per_year * replay.sums["curtailed_kwh"] for replay in replays],
            "heat_cost_per_kwh": heat_cost / np.where(heat_kwh > 1e-6, per_year * heat_kwh, np.nan),
            "running": plan.running,
            "baseline_running": baseline.running if baseline else np.nan,
            "baseline_co2_t": baseline.co2_t if baseline else np.nan,
        }
    )


def _fixed_heat_costs(case: Case, plan: Accounts, ledger: pd.DataFrame) -> np.ndarray:
    """By stage: the upkeep and the annuities of the heat pipes, the heating, and the devices that give heat."""
    lives, life = np.unique(ledger["life_years"].to_numpy(float), return_inverse=True)
    ledger = ledger.assign(yearly=ledger["cost"] * np.array([economics.annuity(case, each) for each in lives])[life])
    costs = np.zeros(case.settings["planning.stages"])
    for stage, now in enumerate(stage_cases(case, plan.investments)):
        for table in ("heat_pipes", "devices", "loads"):
            there = assets.arrays(now, table)
            bought = ledger[(ledger["stage"] <= stage + 1) & (ledger["table"] == table)].groupby("id")["yearly"].last()
            yearly = assets.upkeep(there) + bought.reindex(there["id"], fill_value=0).to_numpy()
            yearly *= there["kw"] * growth.load_factors(now, 1) > 0 if table == "loads" else 1
            costs[stage] += (yearly * (heat_shares(now, there) if table == "devices" else 1)).sum()
    return costs
