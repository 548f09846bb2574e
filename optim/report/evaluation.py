"""The report of an evaluation: control policies side by side."""

from typing import TYPE_CHECKING

import pandas as pd

from optim.report import style, words
from optim.report.content import Chart, Fact, Overview, Section, Table, Verdict, section

if TYPE_CHECKING:
    from optim import Evaluation

OPTIMUM = "optimum"


def overview(evaluation: "Evaluation") -> Overview:
    scores, summary, currency = evaluation.scores, evaluation.summary, evaluation.case.currency
    rivals = scores[scores["policy"] != OPTIMUM]
    episodes = f"{words.count(summary['episodes'], 'episode')} of {words.count(summary['episode_hours'], 'hour')}"
    lead = f"Each policy ran the same {episodes}, and is measured against the optimum with perfect foresight."
    facts = [
        Fact("Optimum", words.money(cost, currency), "an episode, with perfect foresight")
        for cost in scores.loc[scores["policy"] == OPTIMUM, "cost"]
    ]
    for best in rivals.nlargest(1, "reward").itertuples():
        facts.append(Fact("Best policy", best.policy, f"{words.money(best.cost, currency)} an episode"))
        interval = f"95% interval: {_interval(best.gap_low, best.gap_high)}"
        facts.append(Fact("Its gap to the optimum", words.percent(best.gap), interval))
    split = "held out from training" if summary["held_out"] else "not held out from training"
    facts.append(Fact("Episodes", words.number(summary["episodes"]), split))
    tables = [_scores(scores, currency)]
    return Overview("Policy evaluation", evaluation.case.name, lead, facts, [_safety(scores)], tables)


def sections(evaluation: "Evaluation") -> list[Section]:
    scores, currency = evaluation.scores, evaluation.case.currency
    return [
        section(
            "Side by side",
            _means(scores, "gap", "Cost above the optimum", "% of the optimum's cost", 100),
            _means(scores, "violations", "Steps that break a limit", "Steps in an episode", 1),
        ),
        section("Episode by episode", _episodes(evaluation.episodes, scores["policy"].tolist(), currency)),
    ]


def _safety(scores: pd.DataFrame) -> Verdict:
    unsafe = scores.loc[(scores["violations"] > 0) | (scores["unserved_kwh"] > 0), "policy"]
    if unsafe.empty:
        return Verdict("good", "No policy breaks a limit or leaves demand unserved.")
    return Verdict("warn", f"Policies that break a limit or leave demand unserved: {words.listing(unsafe)}.")


def _interval(low: float, high: float) -> str:
    return f"{words.percent(low)} to {words.percent(high)}" if words.known(low) else words.BLANK


def _scores(scores: pd.DataFrame, currency: str) -> Table:
    cells = pd.DataFrame(
        {
            "Policy": scores["policy"],
            words.per(currency, "Cost"): words.amounts(scores["cost"]),
            "Gap": scores["gap"].map(words.percent),
            "95% interval": list(map(_interval, scores["gap_low"], scores["gap_high"])),
            "Violations": [words.number(value, 2) for value in scores["violations"]],
            "Unserved": scores["unserved_kwh"].map(words.energy),
        }
    )
    note = "Means over the episodes. Violations are steps that break a limit."
    if scores["score"].notna().any():
        cells["Score"] = [words.number(value, 2) for value in scores["score"]]
        note += " The score is the reward, on a scale from 0 for idle to 1 for the optimum."
    return Table("Scores", cells, tuple(cells.columns[1:]), note)


def _means(scores: pd.DataFrame, column: str, title: str, unit: str, scale: float) -> Chart:
    mean, low, high = (scale * scores[column + end].astype(float) for end in ("", "_low", "_high"))
    whiskers = {"array": style.numbers(high - mean), "arrayminus": style.numbers(mean - low)}
    series = style.bars(
        title,
        mean,
        [style.nth_colour(n) for n in range(len(scores))],
        error_x=whiskers | {"color": style.INK, "thickness": 1.2},
        hoverinfo="x",
    )
    figure = style.bar_figure(scores["policy"].tolist(), [series], unit)
    if not mean.any():
        figure["layout"]["xaxis"]["range"] = [0, 1]
    return Chart(column, title, figure, "The mean and its 95% interval.", narrow=True)


def _episodes(episodes: pd.DataFrame, policies: list[str], currency: str) -> Chart:
    traces = []
    for nth, policy in enumerate(policies):
        own = episodes[episodes["policy"] == policy]
        traces.append(
            {
                "type": "scatter",
                "mode": "markers",
                "name": style.text(policy),
                "x": [words.moment(time) for time in own["time"]],
                "y": style.numbers(own["excess"]),
                "marker": {"color": style.nth_colour(nth), "size": 6, "opacity": 0.8},
            }
        )
    yaxis = style.axis(words.per(currency, "Cost above the optimum"), hoverformat=",.2f")
    figure = style.figure(traces, 400, xaxis=style.axis("Start of the episode"), yaxis=yaxis, hovermode="x unified")
    return Chart("episodes", "When each policy loses money", figure)
