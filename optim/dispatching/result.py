"""What a dispatch found."""

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iesenv._asked import Asked
from iesenv._chunks import Progress
from iesenv._digest import worst_violations
from iesenv._result import Result
from iesenv._table_files import Choice
from iesenv.physics.peaks import Peaks
from iesenv.physics.states import States
from optim import _saving
from optim.dispatching import tables
from optim.dispatching.optimise import is_sound
from optim.dispatching.windows import Decisions
from optim.model.extra import Audit


class Dispatch(Result):
    """Optimised set points as the exact simulator runs them, with a bound on what any others could cost.

    `lower_bound` is None only if no solver could solve the relaxation.
    """

    _WHOLE = (*Result._WHOLE, "violations", "prices", "binding", "shortfalls")

    def __init__(
        self,
        states: States,
        peaks: Peaks,
        fixed: Asked | None,
        schedule: Decisions,
        extra: Audit,
        lower_bound: float | None,
        notes: dict[str, Any],
    ) -> None:
        super().__init__(states, peaks, fixed)
        self._schedule, self._extra, self._notes = schedule, extra, notes
        self.lower_bound = lower_bound

    @property
    def sound(self) -> bool:
        """Whether no limit is broken and nothing is unserved."""
        return is_sound(self._states) and not self._extra.excess.any()

    @property
    def cost(self) -> float:
        """That of a simulation, plus any `extra` costs."""
        return super().cost + float(self._extra.cost.sum())

    @cached_property
    def costs(self) -> pd.DataFrame:
        """`cost` by `part` and `group`. The rows sum to `cost`."""
        return tables.costs(self._states, self._peaks, self._extra)

    @cached_property
    def violations(self) -> pd.DataFrame:
        """`table`, `quantity`, `value` and `limit` of each broken limit."""
        return tables.violations(self._states, self._extra)

    @cached_property
    def prices(self) -> pd.DataFrame:
        """`price_per_kwh` of more demand at each node of each `carrier`. NaN where no supply reaches."""
        return tables.prices(self._states, self._schedule.marginals)

    @cached_property
    def binding(self) -> pd.DataFrame:
        """The limits that cost money. Easing `limit` by one unit in that step saves `shadow_price`."""
        return tables.binding(self._states, self._schedule.marginals, self._extra)

    @cached_property
    def shortfalls(self) -> pd.DataFrame:
        """The `kw` of each unserved load or session, or overdrawn supply, and the limit that is the `cause`."""
        return tables.shortfalls(self._states, self._schedule.marginals, self._schedule.shed)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        bound, gap = self.lower_bound, None
        if bound is not None:
            gap = (self.cost - bound) / max(abs(self.cost), abs(bound), 1e-2)
        summary = super().summary
        summary["violations"] += int(np.count_nonzero(self._extra.excess))
        return summary | {"lower_bound": bound, "gap": gap, "sound": self.sound} | self._notes

    @property
    def _worst_violations(self) -> pd.DataFrame:
        return worst_violations(self.violations, pd.DataFrame())

    def _save(self, out: str | os.PathLike[str], choice: Choice, progress: Progress | None = None) -> None:
        _saving.save(self, out, choice, progress)

    def _repr_html_(self) -> str:
        from optim.report.notebook import html

        return html(self)
