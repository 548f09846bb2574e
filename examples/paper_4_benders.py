"""Classical against the paper's Benders decomposition for each mu of Table V, and our `improved`.

All plan stage by stage, as the paper does, until they converge to 0.5 %. That takes about 10 minutes. The paper's
method proves no bound, so it has no gap; `above best %` compares each sound plan with the cheapest of this run.
See docs/paper.md.
"""

from typing import Any

import numpy as np
import pandas as pd
from _experiment import arguments, paper_case, plan_row, show, timed

import iesenv
import optim

MUS = (0.3, 0.5, 1.0, 1.3, 1.5, 2.0, 2.3)


def stage_by_stage(case: iesenv.Case, **options: Any) -> dict:
    so_far: dict[int, int] = {}
    plan, cpu_seconds = timed(
        optim.plan,
        case,
        myopic=True,
        gap=0.005,
        progress=lambda event: so_far.update({event.stage: event.iteration}),
        **options,
    )
    rounds = np.diff([0, *so_far.values()])
    return {"by stage": " ".join(map(str, rounds)), **plan_row(plan, cpu_seconds)}


def main() -> None:
    options = arguments(__doc__, time_limit=1200)
    case, rows = paper_case(options.quick), {}
    methods = {
        "improved": {"method": "improved"},
        "classical": {"method": "classical"},
        **{f"paper, mu {mu}": {"method": "paper", "mu": mu} for mu in ((1.3,) if options.quick else MUS)},
    }
    for name, method in methods.items():
        rows[name] = stage_by_stage(case, time_limit=options.time_limit, **method)
        print(f"{name}: {rows[name]['status']} after {rows[name]['rounds']} rounds", flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").drop(columns=["investment", "operation"])
    sound = table.replayed.where(table.sound)
    show("Table V, in $", table.assign(**{"above best %": 100 * (sound / sound.min() - 1)}))


if __name__ == "__main__":
    main()
