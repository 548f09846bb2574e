"""The list of commands, and how each kind of failure ends."""

import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from iesenv import InputError
from iesenv._extras import MissingExtra
from optim.cli import cases, evaluate, gis, output, runs
from optim.cli.options import BAD_INPUT, FAILED, INTERRUPTED

app = typer.Typer(
    name="iesenv",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
    epilog="To begin: iesenv plan park",
)
app.command("new")(cases.new)
app.command("check")(cases.check)
app.command("import")(cases.import_)
app.command("import-gis")(gis.import_gis)
app.command("add-profile")(cases.add_profile)
app.command("export")(cases.export)
app.command("simulate")(runs.simulate)
app.command("dispatch")(runs.dispatch)
app.command("contingencies")(runs.contingencies)
app.command("plan")(runs.plan)
app.command("evaluate")(evaluate.evaluate)
app.command("record")(evaluate.record)
app.command("sweep")(runs.sweep)


def _show_version(wanted: bool) -> None:
    if wanted:
        from optim._version import version

        output.say(f"iesenv {version()}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Simulate, dispatch, control and plan a district's power, gas and heat networks."""


def main(args: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status. Only a fault of our own ends in a traceback."""
    if args is not None:
        _run(args)
        return
    _collect_less()
    try:
        _run(None)
    except SystemExit as leaving:
        # Python would wait for a solver that the planner has left behind, though all is written.
        if any(thread.name == "iesenv-planner" for thread in threading.enumerate()):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(leaving.code if isinstance(leaving.code, int) else 0)
        raise


def _run(args: Sequence[str] | None) -> None:
    output.tolerate_any_text()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(args, prog_name="iesenv")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except (InputError, MissingExtra) as error:
        _fail(error, BAD_INPUT)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else error, FAILED)
    except MemoryError:
        _fail("There is not enough memory. Try fewer hours or fewer workers.", FAILED)
    except Exception as error:
        if not _is_expected(error):
            raise
        _fail(error, FAILED)


def _collect_less() -> None:
    """Searching the libraries' long-lived objects for garbage, on import and at exit, takes half a second."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


def _is_expected(error: Exception) -> bool:
    from optim import SolverError
    from optim._executor import WorkerLost

    return isinstance(error, SolverError | WorkerLost)


def _fail(message: object, status: int) -> NoReturn:
    if os.environ.get("IESENV_DEBUG"):
        raise
    output.complain("Error", message)
    sys.exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    output.complain("Warning", message)
