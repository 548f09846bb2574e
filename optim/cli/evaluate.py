"""The commands that play control policies: to score them, or to record their episodes."""

import os
import sys
import tomllib
from typing import Annotated, Any

import typer

import optim
from iesenv import InputError
from optim.cli import options, output, progress
from optim.cli.runs import _deliver, _prepare

_POLICIES = "optimum, unconstrained, mpc, rule-based, idle, random, or your own as module:attribute."
CaseOrTask = Annotated[
    str, typer.Argument(metavar="CASE", help="A case's folder, workbook or name, or a task such as iesenv/Battery-v1.")
]
Split = Annotated[str, typer.Option(metavar="NAME", help="Which days: train, validation, test or all.")]
Seed = Annotated[int, typer.Option(metavar="N", help="Seeds forecasts, outages and random policies.")]
Option = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="Any option of the environment, such as shedding=true. Can be repeated."),
]


def evaluate(
    case: CaseOrTask,
    out: options.Out = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"{_POLICIES} Can be repeated.  [default: the baselines]"),
    ] = None,
    episodes: Annotated[int | None, typer.Option(metavar="N", help="At most so many.  [default: all]")] = None,
    episode_hours: Annotated[
        float | None, typer.Option(metavar="N", help="The length of an episode.  [default: a day, or the task's]")
    ] = None,
    forecast_hours: Annotated[
        str | None, typer.Option(metavar="N|A,B,...", help="How far policies see ahead, or only at which leads.")
    ] = None,
    forecast_error: Annotated[
        float | None, typer.Option(metavar="X", help="Scales the forecasts' errors: 0 is perfect foresight.")
    ] = None,
    split: Split = "test",
    seed: Seed = 0,
    plan: options.PlanFolder = None,
    stage: options.Stage = None,
    option: Option = None,
    wrapper: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A wrapper, as module:attribute. Can be repeated, innermost first."),
    ] = None,
) -> None:
    """Score control policies against the optimum."""
    from optim.policies._evaluate import is_environment

    if is_environment(case) and (plan or stage):
        raise InputError(f"--plan and --stage are for a case, and {case} is an environment.")
    scored = case if is_environment(case) else options.staged(options.checked(case), plan, stage)
    with _prepare(out, case, "evaluate", plan) as out:
        _import_from_here(*policy or (), *wrapper or ())
        flags = {
            "episode_hours": episode_hours,
            "forecast_hours": _hours(forecast_hours),
            "forecast_error": forecast_error,
        }
        given = _read(option or [], {name: value for name, value in flags.items() if value is not None})
        with progress.bar("Evaluating") as advance:
            result = optim.evaluate(
                scored,
                policy or None,
                split=split,
                episodes=episodes,
                seed=seed,
                progress=advance,
                wrappers=wrapper or (),
                **given,
            )
        _deliver(result, out)


def record(
    case: CaseOrTask,
    dataset: Annotated[str, typer.Argument(metavar="ID", help="Of the new data set, such as battery/rules-v0.")],
    policy: Annotated[str, typer.Option(metavar="NAME", help=_POLICIES)] = "rule-based",
    episodes: Annotated[int | None, typer.Option(metavar="N", help="How many.  [default: the split, once]")] = None,
    split: Split = "train",
    seed: Seed = 0,
    option: Option = None,
) -> None:
    """Record a policy's episodes as a Minari data set."""
    from iesenv._folders import user_path
    from optim.policies import _recording
    from optim.policies._evaluate import is_environment
    from optim.report import words

    if not is_environment(case):
        options.checked(case)
        if user_path(case).exists():  # Minari makes the environment again, from any folder.
            case = str(user_path(case).resolve())
    _import_from_here(policy)
    progress.announce_compiling()
    with progress.bar("Recording") as advance:
        data, folder = _recording.record(case, dataset, policy, split, episodes, seed, advance, _read(option or [], {}))
    counts = words.count(data.total_episodes, "episode"), words.count(data.total_steps, "step")
    output.say(f"Wrote {counts[0]} of {policy}, with {counts[1]}, to {folder}")


def _import_from_here(*names: str) -> None:
    """An installed command, unlike `python`, does not look in the current folder by itself."""
    if any(":" in name for name in names):
        sys.path.append(os.getcwd())


def _hours(text: str | None) -> float | list[float] | None:
    if text is None:
        return None
    try:
        return [float(lead) for lead in text.removesuffix(",").split(",")] if "," in text else float(text)
    except ValueError:
        raise InputError(f"--forecast-hours takes a number, or leads such as 1,2,6,24, not {text!r}.") from None


def _read(texts: list[str], given: dict[str, Any]) -> dict[str, Any]:
    """Add each `--option KEY=VALUE`, whose value is written as in TOML."""
    from iesenv.envs._options import NAMES, unknown

    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        name = name.replace("-", "_")
        if name not in (known := [*NAMES, "max_episode_steps"]):
            raise unknown("option", name, known)
        if name == "split":
            raise InputError("Give the split as --split.")
        if name in given:
            raise InputError(f"{name} is given twice.")
        try:
            given[name] = tomllib.loads(f"value = {value.lower() if value in ('True', 'False') else value}")["value"]
        except tomllib.TOMLDecodeError:
            examples = "shedding=true, device_outages=0.05 or storage_value={tank=0.04}"
            raise InputError(f"--option takes KEY=VALUE, such as {examples}, not {text!r}.") from None
    return given
