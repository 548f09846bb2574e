"""The command that scores control policies."""

import os
import sys
import tomllib
from typing import Annotated, Any

import typer

import optim
from iesenv import InputError
from optim.cli import options, progress
from optim.cli.runs import _deliver, _prepare


def evaluate(
    case: options.CaseName,
    out: options.Out = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="optimum, mpc, rule-based, idle, random, or your own as module:attribute. Can be repeated.  "
            "[default: all five]",
        ),
    ] = None,
    episodes: Annotated[int | None, typer.Option(metavar="N", help="At most so many.  [default: all]")] = None,
    episode_hours: Annotated[
        float | None, typer.Option(metavar="N", help="The length of an episode.  [default: a day]")
    ] = None,
    forecast_hours: Annotated[
        str | None, typer.Option(metavar="N|A,B,...", help="How far policies see ahead, or only at which leads.")
    ] = None,
    forecast_error: Annotated[
        float | None, typer.Option(metavar="X", help="Scales the forecasts' errors: 0 is perfect foresight.")
    ] = None,
    split: Annotated[str, typer.Option(metavar="NAME", help="Which days to score on.")] = "test",
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds forecasts and random policies.")] = 0,
    plan: options.PlanFolder = None,
    stage: options.Stage = None,
    option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", help="Any option of the environment, such as network_state=true. Can be repeated."
        ),
    ] = None,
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
        if any(":" in name for name in [*(policy or ()), *(wrapper or ())]):
            sys.path.append(os.getcwd())  # An installed command, unlike `python`, does not look here by itself.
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
