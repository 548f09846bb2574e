"""The scores of policies: means over episodes, with confidence intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

from iesenv import Case
from iesenv._output import write_csv, write_json
from optim import _saving

_CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `evaluate` returns. A cost includes the value of what the stores lost, but no penalty.

    Attributes:
        scores: a row for each policy, the highest reward first, with means per episode and their 95% intervals.
            `gap` is the share by which it costs more than the optimum; `violations` counts steps.
            `score` is its reward on a scale from 0 for `idle` to 1 for the optimum, if `idle` was among the policies.
        episodes: a row for each policy and episode. `excess` is its cost less the optimum's.
        summary: the contents of summary.json.
    """

    case: Case
    scores: pd.DataFrame
    episodes: pd.DataFrame
    summary: dict[str, Any]

    def save(self, out: str | PathLike[str]) -> None:
        """Write scores.csv, episodes.csv, summary.json and report.html."""
        _saving.save(self, out)

    def _write(self, folder: Path) -> None:
        write_csv(self.scores, folder / "scores.csv")
        write_csv(self.episodes, folder / "episodes.csv")
        write_json(self.summary, folder / "summary.json")

    def __repr__(self) -> str:
        table = self.scores[["policy", "cost", "gap", "violations", "unserved_kwh", "reward", "score"]]
        table = table.dropna(axis="columns", how="all")
        title = f"Evaluation of {self.case.name}, {self.summary['episodes']} episodes"
        return f"{title}\n{table.to_string(index=False)}"

    def _repr_html_(self) -> str:
        from optim.report.notebook import html

        return html(self)


def score(episodes: pd.DataFrame, groups: NDArray[np.int64], seconds: Mapping[str, float]) -> pd.DataFrame:
    """A row for each policy. `groups` says which episodes lie together, and so are not independent."""
    rows = []
    for policy, own in episodes.groupby("policy", sort=False):
        cost, excess, broken = (own[name].to_numpy(float) for name in ("cost", "excess", "violations"))
        optimum, ones = cost - excess, np.ones(len(own))
        intervals = {
            "cost": ratio_interval(cost, ones, groups),
            # A district that earns money has a negative cost, and the gap must keep its sign.
            "gap": ratio_interval(excess, optimum * np.sign(optimum.sum()), groups),
            "violations": np.maximum(ratio_interval(broken, ones, groups), 0).tolist(),
        }
        row: dict[str, Any] = {"policy": policy}
        for name, figures in intervals.items():
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), figures, strict=True))
        means = {name: own[name].mean() for name in ("unserved_kwh", "penalty", "reward")}
        rows.append(row | means | {"seconds": seconds[str(policy)]})
    table = pd.DataFrame(rows)
    reward = table.set_index("policy")["reward"]
    gain = reward - reward.get("idle", np.nan)
    table["score"] = gain.to_numpy() / (gain["optimum"] or np.nan)
    return table.sort_values("reward", ascending=False, kind="stable", ignore_index=True)


def ratio_interval(
    above: NDArray[np.float64], below: NDArray[np.float64], groups: NDArray[np.int64]
) -> tuple[float, float, float]:
    """R = Σ above / Σ below, and the ends of its interval, with each of the G groups taken as one draw.

        variance = G / (G - 1) Σ_g (above_g - R below_g)² / (Σ below)²

    With ones below and an episode in each group, this is Student's interval of a mean.
    """
    if not below.sum():
        return (np.nan,) * 3 if above.any() else (0.0,) * 3
    ratio = float(above.sum() / below.sum())
    residuals = np.bincount(groups, above - ratio * below)
    count = len(residuals)
    if count < 2:
        return ratio, np.nan, np.nan
    error = np.sqrt(count / (count - 1) * (residuals**2).sum()) / below.sum()
    half = float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * error)
    return ratio, ratio - half, ratio + half
