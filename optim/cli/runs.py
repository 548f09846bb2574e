"""The commands that compute a result, save it and print its summary."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import iesenv
import optim
from optim.cli import options, output, progress

if TYPE_CHECKING:
    from iesenv._chunks import Simulation


def simulate(
    case: options.CaseName,
    out: options.Out = None,
    start: options.Start = "0",
    hours: Annotated[float | None, typer.Option(metavar="N", help="How long.  [default: all the rest]")] = None,
    setpoints: options.SetPoints = None,
    plan: options.PlanFolder = None,
    stage: options.Stage = None,
    controls: options.Controls = None,
    stored_kwh: options.StoredKwh = None,
    running_hours: options.RunningHours = None,
    running_kw: options.RunningKw = None,
    peak_kw: options.PeakKw = None,
    format: options.Format = "csv",
    tables: options.Tables = None,
) -> None:
    """Solve the exact flows for given set points."""
    from iesenv._result import StreamedResult
    from iesenv._simulate import prepare
    from optim._saving import save

    now = options.by_id(stored_kwh=stored_kwh, running_hours=running_hours, running_kw=running_kw, peak_kw=peak_kw)
    district, choice = options.staged(case, plan, stage), StreamedResult._choose(format, options.names(tables))
    with _prepare(out, case, "simulate", plan, setpoints, controls) as out:
        simulation, peaks = prepare(district, setpoints, start, hours, controls, **now)
        _note_steps_without(setpoints, controls, simulation)
        with _terminating_like_ctrl_c(), progress.bar("Simulating") as advance:
            save(result := StreamedResult(simulation, peaks), out, choice, advance)
    output.show(result, out)


def dispatch(
    case: options.CaseName,
    out: options.Out = None,
    start: options.Start = "0",
    hours: Annotated[float | None, typer.Option(metavar="N", help="How long.  [default: 24, or what remains]")] = None,
    plan: options.PlanFolder = None,
    stage: options.Stage = None,
    solver: Annotated[
        str | None, typer.Option(metavar="NAME", help="A CVXPY solver.  [default: ECOS if installed, else Clarabel]")
    ] = None,
    formulation: Annotated[
        str, typer.Option(metavar="exact|paper", help="The full model, or the one printed in the paper.")
    ] = "exact",
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    stored_kwh: options.StoredKwh = None,
    running_hours: options.RunningHours = None,
    running_kw: options.RunningKw = None,
    peak_kw: options.PeakKw = None,
    end_kwh: options.EndKwh = None,
    fixed: Annotated[Path | None, typer.Option(metavar="FILE", help="Set points to keep: time, id and kw.")] = None,
    format: options.Format = "csv",
    tables: options.Tables = None,
) -> None:
    """Find the cheapest set points that keep every limit."""
    now = options.by_id(stored_kwh=stored_kwh, running_hours=running_hours, running_kw=running_kw, peak_kw=peak_kw)
    district = options.staged(options.checked(case), plan, stage)
    choice = optim.Dispatch._choose(format, options.names(tables))
    with _prepare(out, case, "dispatch", plan, fixed) as out:
        with progress.bar("Dispatching") as advance:
            result = optim.dispatch(
                district,
                start,
                hours,
                solver=solver,
                formulation=formulation,
                workers=workers,
                scheduler=scheduler,
                progress=advance,
                fixed=fixed,
                **now | options.by_id(end_kwh=end_kwh),
            )
        _deliver(result, out, choice)
    raise typer.Exit(0 if result.sound else options.UNSOUND)


def contingencies(
    case: options.CaseName, out: options.Out = None, plan: options.PlanFolder = None, stage: options.Stage = None
) -> None:
    """Check N-1: lose each power branch in turn, and restore supply by switching."""
    district = options.staged(options.checked(case), plan, stage)
    with _prepare(out, case, "contingencies", plan) as out:
        with progress.bar("Checking outages") as advance:
            result = optim.contingencies(district, progress=advance)
        _deliver(result, out)
    raise typer.Exit(0 if result.secure else options.UNSOUND)


def plan(
    case: options.CaseName,
    out: options.Out = None,
    gap: options.Gap = 0.01,
    time_limit: options.TimeLimit = None,
    method: options.Method = options.Methods.improved,
    myopic: options.Myopic = False,
    uncoordinated: options.Uncoordinated = False,
    mu: Annotated[float, typer.Option(metavar="M", help="The paper's margin of capacity over need.")] = 1.3,
    resume: options.Resume = False,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="The number of local processes.  [default: up to 4 for a long profile, else 1]"),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Decide what to build when, and bound how near the optimum that is."""
    from optim._saving import is_workbook

    if out and is_workbook(out):
        raise iesenv.InputError(f"--out takes a folder, not {out}. The workbook is written into it, as plan.xlsx.")
    district = options.checked(case)
    if workers is None:
        workers = 1 if scheduler else options.workers_for(district)
    with _prepare(out, case, "plan") as out:
        with _terminating_like_ctrl_c(), progress.bounds(district) as report:
            result = optim.plan(
                district,
                gap=gap,
                time_limit=time_limit,
                method=method.value,
                myopic=myopic,
                uncoordinated=uncoordinated,
                mu=mu,
                checkpoint=_checkpoint(out, resume),
                resume=resume,
                workers=workers,
                scheduler=scheduler,
                progress=report,
            )
        _deliver(result, out)
    if result.status == "time_limit":
        output.note("The same command with --resume goes on from here.")
    raise typer.Exit(0 if result.sound else options.UNSOUND)


def sweep(
    case: options.CaseName,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=A,B,...",
            help="A key of case.toml, such as costs.co2_per_t, or factor.price, factor.demand, factor.growth "
            "or factor.cost, which can be narrowed: factor.price.gas. factor.co2_max and factor.co2_price scale "
            "every stage's cap and price. Repeat it for a grid.",
        ),
    ],
    out: options.Out = None,
    gap: options.Gap = 0.01,
    time_limit: options.TimeLimit = None,
    method: options.Method = options.Methods.improved,
    myopic: options.Myopic = False,
    uncoordinated: options.Uncoordinated = False,
    regrets: Annotated[bool, typer.Option(help="Replay each plan under the other variants.")] = True,
    resume: options.Resume = False,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Plan a case over a grid of settings, and compare the plans."""
    district, grid = options.checked(case), options.variations(vary)
    with _prepare(out, case, "sweep") as out:
        output.note("Each variant takes as long as a plan. --workers and --time-limit shorten the wait.")
        try:
            with progress.bar("Plans and replays") as advance:
                result = optim.sweep(
                    district,
                    grid,
                    gap=gap,
                    time_limit=time_limit,
                    method=method.value,
                    myopic=myopic,
                    uncoordinated=uncoordinated,
                    regrets=regrets,
                    checkpoint=_checkpoint(out, resume),
                    resume=resume,
                    workers=workers,
                    scheduler=scheduler,
                    progress=advance,
                )
        except KeyboardInterrupt:
            output.note("Interrupted. The same command with --resume keeps the finished variants.")
            raise
        _deliver(result, out)
    raise typer.Exit(options.FAILED if result.summary["failed"] or result.summary["failed_replays"] else 0)


@contextmanager
def _terminating_like_ctrl_c() -> Iterator[None]:
    """Treat SIGTERM, which a batch system sends, as Ctrl-C. A plan then ends with its best, and a run clears up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _prepare(out: Path | None, case: str, command: str, *inputs: Path | None) -> Iterator[Path]:
    """Claim the folder for results, and say if the simulator has yet to be compiled."""
    with options.destination(out, case, command, *inputs) as folder:
        progress.announce_compiling()
        yield folder


def _note_steps_without(setpoints: Path | None, controls: Path | None, simulation: "Simulation") -> None:
    """Say where defaults fill in. A day's set points in a year's run would else look like a dispatch that fails."""
    steps, regulated, given = len(simulation.rows), len(simulation.model.regulators.id), []
    if setpoints:
        given.append((setpoints, simulation.setpoints.entries, "devices keep the case's own set points"))
    if controls and regulated:
        given.append((controls, simulation.controls, "taps and kvar keep their defaults"))
    elif setpoints and regulated:
        output.note("Taps and kvar keep their defaults. --controls sets them, as from a dispatch's controls.csv.")
    for path, entries, otherwise in given:
        if (covered := len(set(entries.step))) < steps:
            output.note(
                f"{path} covers {covered:,} of the {steps:,} steps. In the others, {otherwise}. "
                "--start and --hours choose the steps."
            )


def _checkpoint(out: Path, resume: bool) -> Path:
    from iesenv._publish import CHECKPOINT

    if resume and not (out / CHECKPOINT).exists():
        output.note(f"There is no checkpoint in {out} yet, so this run starts from the beginning.")
    return out / CHECKPOINT


def _deliver(result: Any, out: Path, *how: Any) -> None:
    """Save a result, and print its summary."""
    from optim._saving import save_somewhere

    with progress.bar("Writing"):
        save_somewhere(result, out, *how)
    output.show(result, out)
