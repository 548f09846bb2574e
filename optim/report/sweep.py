"""The report of a sweep: what each variant costs, what all agree on, and each plan's regret under the others."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from iesenv.case import assets
from iesenv.case.growth import is_switching
from optim.report import business_case, investments, style, words
from optim.report.content import Chart, Fact, Figure, Overview, Section, Table, Verdict, section
from optim.report.sweep_co2 import cost_against_tonnes, varies_price
from optim.report.timetable import Timetable

if TYPE_CHECKING:
    from optim import Sweep

MOST_CELLS_WITH_TEXT = 14


def overview(sweep: "Sweep") -> Overview:
    summary, currency, costs = sweep.summary, sweep.case.currency, sweep.variants["total_cost"]
    lead = (
        f"Varying {words.listing(summary['keys'])} gives {words.count(summary['variants'], 'variant')} and "
        f"{words.count(summary['plans'], 'different plan') if summary['plans'] > 1 else 'a single plan'}."
    )
    if len(sweep.choices) > 1:
        shared = summary["shared_investments"]
        lead += (
            f" Of the {words.count(len(sweep.choices), 'investment')} that any variant makes, "
            f"{shared or 'none'} {'are' if shared > 1 else 'is'} common to all."
        )
    names = _names(sweep)
    facts = [
        Fact(what, words.money(costs[row], currency), names[row])
        for what, row in (("Cheapest variant", costs.idxmin()), ("Dearest variant", costs.idxmax()))
    ]
    facts.append(Fact("Shared investments", f"{summary['shared_investments']} of {len(sweep.choices)}"))
    facts.append(Fact("Largest gap", words.percent(sweep.variants["gap"].max()), "of any variant's plan"))
    tables = [_variants(sweep)] + ([_shared(sweep)] if summary["shared_investments"] else [])
    return Overview("Sweep", sweep.case.name, lead, facts, _verdicts(sweep), tables)


def sections(sweep: "Sweep") -> list[Section]:
    return [
        section("Costs", cost_against_tonnes(sweep), _costs(sweep)),
        section("Investments", _choices(sweep)),
        section("Regret", _regrets(sweep)),
    ]


def _names(sweep: "Sweep") -> list[str]:
    """Each variant's name without the prefixes that all have in common."""
    return [
        name.replace("planning.", "").replace("costs.", "").replace("factor.", "") for name in sweep.variants["variant"]
    ]


def _verdicts(sweep: "Sweep") -> list[Verdict]:
    variants, regrets = sweep.variants, sweep.regrets
    failed = variants[variants["status"] == "failed"]
    verdicts = [
        Verdict("bad", f"{words.count(len(own), 'variant')} failed. {error}") for error, own in failed.groupby("error")
    ]
    if len(missed := variants[variants["cap_missed"]]):
        by = f"by {'up to ' * (len(missed) > 1)}{words.tonnes(missed['co2_excess_t'].max())} t a year"
        verdicts.append(Verdict("bad", f"In {words.count(len(missed), 'variant')} the cap on CO₂ is missed, {by}."))
    if unsound := int((~variants["sound"]).sum()) - len(failed) - len(missed):
        text = f"In {words.count(unsound, 'variant')} the plan breaks a limit or leaves demand unserved."
        verdicts.append(Verdict("bad", text))
    elif missed.empty:
        verdicts.append(Verdict("good", "Each plan held in the replay of its own variant."))
    if lost := sweep.summary["failed_replays"]:
        verdicts.append(Verdict("warn", f"{words.count(lost, 'replay')} failed; regrets.csv says why."))
    elif _has_all_regrets(sweep):
        plans = regrets.groupby("plan").agg(sound=("sound", "all"), regret=("regret", "max"))
        safe = plans.loc[plans["sound"], "regret"]
        if safe.empty:
            return [*verdicts, Verdict("warn", "No plan holds under every variant.")]
        worst = words.money(safe.min(), sweep.case.currency)
        text = f"it holds under every variant, and costs at most {worst} more than the best plan for it"
        verdicts.append(Verdict("good", f"Plan {safe.idxmin()} is the safest bet: {text}."))
    return verdicts


def _has_all_regrets(sweep: "Sweep") -> bool:
    """Whether there are several plans, and each was replayed under each variant."""
    plans = sweep.summary["plans"]
    return plans > 1 and len(sweep.regrets) == plans * sweep.regrets["variant"].nunique()


def _variants(sweep: "Sweep") -> Table:
    variants = sweep.variants
    figures = {
        words.per(sweep.case.currency, "Total cost"): words.amounts(variants["total_cost"]),
        "Investment": words.amounts(variants["investment_cost"]),
    }
    if varies_price(sweep):
        figures["Paid for CO₂"] = words.amounts(variants["co2_cost"])
    if (variants["npv"].abs() >= words.HALF_CENT).any():
        figures["Saving"] = words.amounts(variants["npv"])
    if (variants["co2_t"].abs() > 0).any():
        places = words.decimals(variants["co2_t"].abs().max(), 100, 1)
        figures["CO₂ (t a year)"] = [words.fixed(tonnes, places) for tonnes in variants["co2_t"]]
    figures["Gap"] = variants["gap"].map(words.percent)
    cells = {key: variants[key].map(lambda v: f"{v:g}" if isinstance(v, float) else v) for key in sweep.summary["keys"]}
    cells["Plan"] = [words.number(plan) for plan in variants["plan"]]
    states = [variants["status"] == "failed", variants["cap_missed"], variants["sound"]]
    replay = np.select(states, ["no plan", "missed the cap", "held"], "did not hold")
    note = (
        "Costs, the investment too, are present values. Variants that build the same, in the same stages, share a plan."
    )
    kept = ", changes no building's heating" if assets.arrays(sweep.case, "loads")["heated"].any() else ""
    kept = business_case.but_chargers(sweep.case) + kept
    if "Saving" in figures:
        note += f" A saving is against the variant's own baseline, which builds no device{kept} and has no cap."
    if "CO₂ (t a year)" in figures:
        note += " Tonnes are the mean over all years."
    spare = tuple(name for name in ("Investment", "Paid for CO₂", "Saving") if name in figures)
    return Table("Variants", pd.DataFrame(cells | figures | {"Replay": replay}), tuple(figures), note, spare)


def _onset(sweep: "Sweep", stage: int) -> str:
    """By the calendar, if all variants have the same."""
    if {"planning.first_year", "planning.years_per_stage", "planning.stages"}.isdisjoint(sweep.summary["keys"]):
        return words.capital(Timetable.of(sweep.case).onset(stage))
    return f"Stage {stage}"


def _labelled(sweep: "Sweep", rows: pd.DataFrame) -> pd.DataFrame:
    """With `asset` and `type_name`. Those in `bulk`, a town's buildings and many branches, share theirs."""
    case, bulk = sweep.case, investments.in_bulk(sweep.case, rows)
    kinds = ["Buildings" if table == "loads" else f"{words.label(table)}s" for table in rows["table"]]
    return rows.assign(
        bulk=bulk,
        asset=np.where(bulk, kinds, words.assets(rows, case)),
        type_name=[name or "retired" for name in words.types(rows, case)],
        length_m=investments.lengths(case, rows),
    )


def _amount(alike: pd.DataFrame) -> str:
    metres = alike["length_m"].sum(skipna=False)
    return words.length(metres) if words.known(metres) else words.count(len(alike), "building")


def _size(kw: float, kwh: float) -> str:
    return f"{words.number(kw, 3)} kW" + (f", {words.energy(kwh)}" if words.known(kwh) else "")


def _span(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def _shared(sweep: "Sweep") -> Table:
    shared = _labelled(sweep, sweep.choices)[sweep.choices["shared"]]
    sums = shared[shared["bulk"]].groupby(["asset", "type_name"], sort=False)
    shared = shared[~shared["bulk"]]
    stages = zip(shared["first_stage"], shared["last_stage"], strict=True)
    cells = {
        "When": [_span(_onset(sweep, first), _onset(sweep, last)) for first, last in stages],
        "Asset": shared["asset"].tolist(),
        "Type": shared["type_name"].tolist(),
    }
    sizes = shared[["min_capacity_kw", "min_capacity_kwh", "max_capacity_kw", "max_capacity_kwh"]].to_numpy(float)
    if not np.isnan(sizes).all():
        cells["Size"] = [_span(_size(*row[:2]), _size(*row[2:])) if words.known(row[0]) else "" for row in sizes]
    summed = [
        {
            "When": _span(_onset(sweep, own["first_stage"].min()), _onset(sweep, own["last_stage"].max())),
            "Asset": asset,
            "Type": type_,
            "Size": _amount(own),
        }
        for (asset, type_), own in sums
    ]
    return Table("Built in every variant", pd.DataFrame([*pd.DataFrame(cells).to_dict("records"), *summed]).fillna(""))


def _costs(sweep: "Sweep") -> Chart:
    series = [
        style.bars("Investment", sweep.variants["investment_cost"], style.ACCENT),
        style.bars("Operation", sweep.variants["operating_cost"], style.FAINT),
    ]
    figure = style.bar_figure(_names(sweep), series, words.per(sweep.case.currency, "Present value"))
    return Chart("costs", "The cost of each variant", figure)


def _choices(sweep: "Sweep") -> Chart | None:
    if sweep.choices.empty:
        return None
    what = ["asset", "type_name"]
    built = _labelled(
        sweep, sweep.investments[~is_switching(sweep.investments)].merge(sweep.variants[["variant", "plan"]])
    )
    types = sweep.case.device_types
    chosen = (built["table"] == "devices") & built["type"].isin(types.loc[types["scalable"], "id"])
    built["text"] = [
        _onset(sweep, row.stage) + (f": {_size(row.capacity_kw, row.capacity_kwh)}" if sized else "")
        for row, sized in zip(built.itertuples(), chosen, strict=True)
    ]
    built = built.sort_values("stage").drop_duplicates(["table", "id", "type", "plan"])
    for _, own in built[built["bulk"]].groupby([*what, "plan"]):
        built.loc[own.index, "text"] = f"{_amount(own)} from {_onset(sweep, own['stage'].min()).lower()}"
    first = built.drop_duplicates([*what, "plan"]).set_index([*what, "plan"])
    order = pd.MultiIndex.from_frame(_labelled(sweep, sweep.choices)[what].drop_duplicates())
    stages, cells = (first[name].unstack().reindex(order, columns=_plans(sweep)) for name in ("stage", "text"))
    rows = [f"{asset}: {type_}" for asset, type_ in order]
    last = max(float(built["stage"].max()), 2)
    figure = _grid(rows, stages, cells.fillna("").to_numpy(), [[0, "#6fa3da"], [1, "#dce9f7"]], (1, last))
    return Chart("choices", "What each plan builds, and when", figure, "The most widely shared come first.")


def _plans(sweep: "Sweep") -> range:
    return range(1, sweep.summary["plans"] + 1)


def _regrets(sweep: "Sweep") -> Chart | None:
    if not _has_all_regrets(sweep):
        return None
    regrets = sweep.regrets
    outcome = zip(regrets["regret"], regrets["sound"], regrets["error"], strict=True)
    texts = [_regret(*row) for row in outcome]
    worst = max(regrets.loc[regrets["sound"], "regret"].max(skipna=True), 1e-9) if regrets["sound"].any() else 1
    shade = (regrets["regret"] / worst).where(regrets["sound"], 1.25)
    wide = regrets.assign(text=texts, shade=shade).pivot(index="variant", columns="plan", values=["text", "shade"])
    wide = wide.reindex(sweep.variants["variant"])
    scale = [[0, "#e6f4ec"], [0.8, "#f2c879"], [0.81, "#f3b4b9"], [1, "#f3b4b9"]]
    figure = _grid(_names(sweep), wide["shade"], wide["text"].fillna("").to_numpy(), scale, (0, 1.25))
    note = "What a plan costs over the best plan for the variant, both replayed in the exact physics."
    note += " A plan that misses a variant's cap on CO₂ does not hold there." * bool(sweep.variants["co2_t"].any())
    return Chart("regrets", words.per(sweep.case.currency, "If another variant comes true"), figure, note)


def _regret(regret: float, sound: bool, error: str) -> str:
    if error:
        return "not replayed"
    if not sound:
        return "does not hold"
    return f"+{words.amount(regret)}" if regret >= words.HALF_CENT else "best"


def _grid(rows: list[str], shades: pd.DataFrame, cells: np.ndarray, scale: Any, ends: tuple[float, float]) -> Figure:
    """A shaded table with a column for each plan."""
    trace = {
        "type": "heatmap",
        "z": style.numbers(shades.to_numpy(float)),
        "text": cells.tolist(),
        "texttemplate": "%{text}" if shades.shape[1] <= MOST_CELLS_WITH_TEXT else "",
        "textfont": {"size": 12, "color": style.INK},
        "hoverinfo": "text",
        "hoverongaps": False,
        "colorscale": scale,
        "zmin": ends[0],
        "zmax": ends[1],
        "showscale": False,
        "xgap": 3,
        "ygap": 3,
    }
    return style.figure(
        [trace],
        height=min(60 + 28 * len(rows), 4000),
        xaxis=style.named_axis([f"Plan {plan}" for plan in shades.columns], side="top", showline=False),
        yaxis=style.named_axis(rows, autorange="reversed", showline=False),
    )
