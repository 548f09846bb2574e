"""Representative days: typical ones by Ward clustering, the peaks, and those that a replay asks for."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.cluster import hierarchy

from iesenv.case import Case, assets, growth, schema, timeline
from iesenv.physics.sessions import Sessions
from optim.model.forms import asset_forms
from optim.planning.replay.sessions import folded, within_profile

# The columns that may name a profile.
_VARYING = {name for table in schema.TABLES.values() for name, field in table.fields.items() if field.kind == "series"}
# The days of most backflow form four groups: the worst day, and the rest of the worst 2 %, 8 % and 20 %.
_STRATA = 1e-6, 0.02, 0.08, 0.2
_LEAST_DAYS = 12  # from which a sum is estimated, or those groups are formed
# How much it matters, against keeping the weights as they were, that they give the sums of the whole profile.
_FIT_LENGTH, _FIT_PROFILE, _FIT_COST = 1e3, 5.0, 100.0


def calendar(case: Case) -> list[range]:
    """The periods that are dispatched one by one: the profile's days, or all of a profile that is used whole."""
    steps, length = timeline.steps(case), timeline.steps_per_day(case)
    if steps <= length * case.settings["planning.representative_days"]:
        return [range(steps)]
    return [range(start, min(start + length, steps)) for start in range(0, steps, length)]


def used_whole(case: Case) -> bool:
    """Whether no day stands for another, so that a bound is proven and no estimate."""
    return len(calendar(case)) == 1


def daily_sessions(case: Case) -> Sessions:
    """The sessions of the calendar's periods, each by itself."""
    return within_profile(case) if used_whole(case) else folded(case)


def _charging_kw(case: Case) -> np.ndarray:
    """[steps, chargers], in the last stage."""
    sessions = daily_sessions(growth.changed(case, case.settings["planning.stages"]))
    return sessions.even_kw(timeline.steps(case), timeline.step_hours(case))


@dataclass(frozen=True)
class Days:
    """Positions in the calendar, and the number of days that each stands for. A day with 0 must only be sound."""

    chosen: tuple[int, ...]
    weights: tuple[float, ...]

    def with_check_days(self, days: list[int]) -> "Days":
        """With these days too, at weight 0."""
        new = [day for day in dict.fromkeys(days) if day not in self.chosen]
        return Days((*self.chosen, *new), (*self.weights, *[0.0] * len(new)))


def first_days(case: Case) -> Days:
    """The medoid of each cluster of days, and the peak days, weighted to give the sums of the whole profile."""
    periods = calendar(case)
    if len(periods) == 1:
        return Days((0,), (1.0,))
    shapes = day_shapes(case, periods)
    last = case.settings["planning.stages"]
    power_kw = np.column_stack(growth.load_and_infeed_kw(growth.changed(case, last), last))
    power_kw[:, 0] += _charging_kw(case).sum(axis=1)
    clusters = _infeed_strata(case, periods[: len(shapes)], *power_kw.T)
    energy = np.add.reduceat(power_kw, [period.start for period in periods])[:, : 2 * clusters.any()]
    count, rest = min(case.settings["planning.representative_days"], len(shapes)), shapes[clusters == 0]
    clusters[clusters == 0] = hierarchy.fcluster(hierarchy.ward(rest), count, "maxclust") if len(rest) > 1 else 1
    typical = []
    for cluster in np.unique(clusters):
        members = np.flatnonzero(clusters == cluster)
        typical.append(int(members[np.square(shapes[members] - shapes[members].mean(axis=0)).sum(axis=1).argmin()]))
    sizes = np.unique(clusters, return_counts=True)[1].astype(float)
    days = Days(tuple(typical), tuple(sizes)).with_check_days(_daily_peaks(case, periods).argmax(axis=0).tolist())
    return _reweighted(case, periods, days, energy)


def _infeed_strata(case: Case, periods: list[range], load_kw: np.ndarray, infeed_kw: np.ndarray) -> np.ndarray:
    """Where infeed strains a power network more than load does, its days of most backflow are groups of their own.

    Those are numbered from -1 down, and all other days are 0. Typical days would miss what is curtailed.
    """
    backflow_kw = np.array([(infeed_kw - load_kw)[period].max() for period in periods])
    if backflow_kw.max() <= load_kw.max() or len(assets.arrays(case, "buses")["id"]) < 2 or len(periods) < _LEAST_DAYS:
        return np.zeros(len(periods), int)
    rank = np.argsort(np.argsort(-backflow_kw, kind="stable"))
    return np.searchsorted(np.ceil(len(periods) * np.array(_STRATA)), rank, "right") - len(_STRATA)


def closer_days(case: Case, days: Days, daily_cost: np.ndarray) -> Days:
    """One day more, and weights that also give the replayed year: `daily_cost` is [days, stages]."""
    periods = calendar(case)
    shapes = day_shapes(case, periods)
    known = [day for day in days.chosen if day < len(shapes)]
    nearest = np.array(known)[np.square(shapes[:, None] - shapes[known]).sum(axis=2).argmin(axis=1)]
    error = np.zeros(len(periods))
    error[: len(shapes)] = (daily_cost[: len(shapes)] - daily_cost[nearest]).sum(axis=1)
    worst = known[int(np.abs(np.bincount(nearest, error[: len(shapes)])[known]).argmax())]
    members = np.flatnonzero(nearest == worst)
    missed = [day for day in members if error[day] * error[members].sum() > 0 and day not in days.chosen]
    if missed:
        days = days.with_check_days([int(missed[np.abs(error[missed] - error[missed].mean()).argmin()])])
        known.append(days.chosen[-1])
        nearest = np.array(known)[np.square(shapes[:, None] - shapes[known]).sum(axis=2).argmin(axis=1)]
    sizes = np.bincount(nearest, minlength=len(periods))[list(days.chosen)].astype(float)
    return _reweighted(case, periods, Days(days.chosen, tuple(sizes)), daily_cost)


def whole_sum(case: Case, days: range, values: np.ndarray) -> tuple[float, float]:
    """The sum over the calendar of what is known for some days, and its standard error.

    The values are regressed on the leading components of the days' profiles, which explain most of their spread.
    """
    periods = calendar(case)
    if len(days) == len(periods) or len(days) < _LEAST_DAYS:
        return float(values.mean()) * len(periods), 0.0 if len(days) == len(periods) else np.inf
    profiles = _profiles(case)
    means = np.array([profiles[period].mean(axis=0) for period in periods]) / profiles.std(axis=0)
    components = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[0][:, : len(days) // 4]
    features = np.c_[[len(period) for period in periods], components]
    fitted = features @ np.linalg.lstsq(features[days], values)[0]
    variance = np.square(values - fitted[days]).sum() / (len(days) - features.shape[1])
    return float(fitted.sum()), float(np.sqrt(variance * len(periods) * (len(periods) / len(days) - 1)))


def _profiles(case: Case) -> np.ndarray:
    """[steps, profiles] of those that the case uses and that vary, and of what heat pumps and chargers draw."""
    names = {value for value in case.settings.values() if isinstance(value, str)}
    frames = [assets.resolved(case, table) for table in ("loads", "supplies")]
    for frame in (*frames, asset_forms(case, "devices", True), assets.offered(case, "loads"), case.changes):
        for column in frame.columns.intersection(_VARYING):
            names |= set(frame[column])
    values = timeline.table(case, sorted(names.intersection(assets.profiles(case))))
    pumps = asset_forms(case, "loads", True).drop_duplicates(["profile", "efficiency"])
    values = np.c_[values, growth.draw_shapes(case, pumps.loc[[isinstance(each, str) for each in pumps["efficiency"]]])]
    values = np.c_[values, _charging_kw(case).sum(axis=1)]
    return values[:, np.ptp(values, axis=0) > 0]


def day_shapes(case: Case, periods: list[range]) -> np.ndarray:
    """Each full day's profiles, scaled to unit variance, as one vector."""
    values = _profiles(case)
    values = np.c_[values / values.std(axis=0), np.zeros(len(values))]
    return np.array([values[period].ravel() for period in periods if len(period) == len(periods[0])])


def _daily_peaks(case: Case, periods: list[range]) -> np.ndarray:
    """[days, carriers + chargers] of the last stage's demand, with all that buildings could draw, where that varies."""
    charging_kw = _charging_kw(case)
    case = growth.changed(case, case.settings["planning.stages"])
    loads = asset_forms(case, "loads", True)
    kw = loads["kw"].to_numpy(float) * growth.load_factors(case, case.settings["planning.stages"], loads)
    kw /= loads.groupby(["id", "carrier"])["id"].transform("size").to_numpy()
    totals = np.transpose([growth.total_kw(case, kw * (loads["carrier"] == name), loads) for name in schema.CARRIERS])
    totals[:, schema.CARRIERS.index("power")] += charging_kw.sum(axis=1)
    totals = np.c_[totals, charging_kw]
    return np.maximum.reduceat(totals[:, np.ptp(totals, axis=0) > 0], [period.start for period in periods])


def hardest_first(case: Case) -> list[int]:
    """The calendar's days, those nearest to some carrier's peak first."""
    peaks = _daily_peaks(case, calendar(case))
    ranks = (-peaks).argsort(axis=0, kind="stable").argsort(axis=0)
    return ranks.min(axis=1, initial=len(peaks)).argsort(kind="stable").tolist()


def _reweighted(case: Case, periods: list[range], days: Days, daily_cost: np.ndarray) -> Days:
    """Weights near those given that reproduce the year's length, the sum of each profile, and the costs."""
    values, chosen = _profiles(case), list(days.chosen)
    sums = np.array([[len(period), *values[period].sum(axis=0)] for period in periods])
    features = np.c_[sums, daily_cost]
    features = features / np.maximum(np.abs(features).sum(axis=0), 1e-12)
    importance = np.r_[_FIT_LENGTH, np.full(values.shape[1], _FIT_PROFILE), np.full(daily_cost.shape[1], _FIT_COST)]
    prior = np.array(days.weights)
    # A rare day, such as a peak, may take little more weight than the one day that it is.
    stiffness = 1 / np.sqrt(len(periods) * np.maximum(prior, 1))
    matrix = np.r_[(features[chosen] * importance).T, np.diag(stiffness)]
    weights = optimize.nnls(matrix, np.r_[features.sum(axis=0) * importance, stiffness * np.maximum(prior, 1)])[0]
    weights *= sums[:, 0].sum() / (sums[chosen, 0] @ weights)
    return Days(days.chosen, tuple(map(float, weights)))
