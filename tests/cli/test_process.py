"""The command as a process: how it starts, what a terminal sees, and what a kill or a full disk leaves."""

import json
import os
import random
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

import iesenv
import optim
from benchmarks.generated import district
from iesenv.case import fingerprint

ROOT = Path(__file__).resolve().parents[2]
WRITERS = [
    "simulate town",
    "dispatch town",
    "plan town",
    "sweep town --vary factor.price=1,2",
    "evaluate town",
]
FEEDER = {
    "bus": {"vn_kv": {"0": 10, "1": 10}},
    "line": {name: {"0": 1} for name in ("to_bus", "length_km", "r_ohm_per_km", "x_ohm_per_km")}
    | {"from_bus": {"0": 0}},
    "ext_grid": {"bus": {"0": 0}, "vm_pu": {"0": 1}},
    "load": {"bus": {"0": 1}, "p_mw": {"0": 0.1}},
}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits and terminals")


def start(line, *, module="optim.cli", env=None, **options):
    env = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.Popen([sys.executable, "-m", module, *line.split()], env=env, text=True, **options)


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.name: path.read_bytes() for path in files if "checkpoint" not in path.name}


def test_help_loads_nothing_heavy():
    process = start("plan --help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    out, err = process.communicate()
    imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert process.returncode == 0 and "--time-limit" in out and "typer" in imported
    assert not imported & {"pandas", "numba", "scipy", "cvxpy", "plotly"}


def test_a_terminal_that_knows_only_ascii_gets_the_summary(command):
    process = start("simulate park --hours 1", env={"PYTHONIOENCODING": "ascii"})
    out, err = process.communicate()
    assert process.returncode == 0, err
    assert "CO2" in out


@posix
def test_a_terminal_shows_the_bounds_live(command):
    ours, theirs = os.openpty()
    seen = b""
    with start("plan town", env={"TERM": "xterm"}, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        with suppress(OSError):  # Linux ends a closed terminal with an error.
            while chunk := os.read(ours, 4096):
                seen += chunk
    os.close(ours)
    assert process.returncode == 0
    assert b"lower bound" in seen and b"\x1b[2K" in seen and b"What to build when" in seen


@posix
def test_sigterm_writes_the_best_plan(command):
    district(0).save("district")
    with start("plan district --gap 0 --out out") as process:
        next(line for line in process.stderr if re.search(r"best \d", line))
        process.terminate()
        process.communicate()
    plan = optim.load_plan("out")
    assert (process.returncode, plan.sound, plan.summary["interrupted"]) == (0, True, True)


@posix
@pytest.mark.parametrize("line", WRITERS)
@pytest.mark.sampled(5)
def test_a_kill_while_writing_leaves_a_whole_result(command, line):
    assert command(f"{line} --out out").status == 0
    before = contents("out")
    with start(f"{line} --out out") as process:
        while process.poll() is None and not any(Path().glob(".out.*.partial")):
            time.sleep(0.001)
        time.sleep(random.Random(line).uniform(0, 0.05))
        process.kill()
    after = contents("out")
    assert process.returncode == -signal.SIGKILL and after.keys() == before.keys()
    assert json.loads(after["summary.json"]) and after["report.html"].rstrip().endswith(b"</html>")
    assert command(f"{line} --out out").status == 0


@posix
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "terminate"])
@pytest.mark.sampled(2)
def test_a_sweep_stopped_at_a_random_moment_keeps_the_old_result_and_resumes(command, ending):
    line = "sweep town --out out --vary factor.price="
    assert command(line + "1").status == 0
    before, checkpoint = contents("out"), Path("out/checkpoint.json")
    many = ",".join(map(str, range(1, 40)))
    with start(line + many, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
        while process.poll() is None and len(json.loads(checkpoint.read_text())["plans"]) < 2:
            time.sleep(0.01)
        time.sleep(random.Random(int(ending)).uniform(0, 0.3))
        process.send_signal(ending)
        _, err = process.communicate()
    assert process.returncode == (130 if ending == signal.SIGINT else -ending) and "Traceback" not in err
    assert contents("out") == before
    finished = json.loads(checkpoint.read_text())["plans"]
    assert command(line + "1,2 --resume").status == 0
    assert json.loads(checkpoint.read_text())["plans"] == finished


@posix
@pytest.mark.parametrize(("line", "room"), list(zip(WRITERS, [1_000_000, 100, 100, 100, 100], strict=True)))
@pytest.mark.sampled(4)
def test_a_full_disk_gets_a_message_and_keeps_the_old_result(command, line, room):
    """A limit on the size of files makes a write fail as a full disk does: the page, a table or the checkpoint."""
    import resource

    assert command(f"{line} --out out").status == 0
    before = contents("out")
    env = {"PYTHONDONTWRITEBYTECODE": "1"}  # Python would leave a truncated .pyc, which breaks every later process
    process = start(
        f"{line} --out out", env=env, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    )
    _, err = process.communicate()
    assert process.returncode == 2 and "Could not write" in err and "Traceback" not in err
    assert contents("out") == before
    assert not any(Path().rglob("*.partial"))


def mishaps(line, folder):
    """The folders that the command leaves when killed before each change to the disk, and with ever more room."""
    out, err = start(f"{folder} {line}", module="tests.cli.mishaps").communicate()
    assert out, err
    *killed, last = json.loads(out)["kill"]
    *filled, roomy = json.loads(out)["fill"]
    assert last[0] == roomy[0] == 0 and {status for status, _ in killed} == {-signal.SIGKILL}
    assert filled and not any(folder.glob("fill/**/*.partial"))
    for status, err in filled:
        assert status == 2 and "Could not write" in err and "Traceback" not in err, err
    return [folder / "kill" / str(n) for n in range(len(killed))], [
        folder / "fill" / str(n) for n in range(len(filled))
    ]


@posix
@pytest.mark.parametrize(
    "line",
    ["new town out", "new town out.xlsx", "new town .", "import net.json --out out"],
)
@pytest.mark.sampled(4)
def test_a_new_case_is_whole_or_absent_whatever_happens(command, tmp_path_factory, monkeypatch, line):
    tables = {name: {"_class": "DataFrame", "_object": json.dumps(table)} for name, table in FEEDER.items()}
    Path("net.json").write_text(json.dumps(tables))
    before, folder, target = contents("."), tmp_path_factory.mktemp("attempts"), line.split()[-1]
    killed, filled = mishaps(line, folder)
    whole = fingerprint(iesenv.load_case(folder / "undisturbed" / target))
    assert all(contents(left) == before for left in filled)
    for left in killed:
        monkeypatch.chdir(left)
        if target != "." and not Path(target).exists():
            assert command(line).status == 0
        if target != "." or Path("case.toml").exists():
            assert fingerprint(iesenv.load_case(target)) == whole


@posix
def test_an_export_is_the_old_or_the_new_whatever_happens(command, tmp_path_factory):
    assert command("export town --out out --format geojson").status == 0
    old, folder = contents("out"), tmp_path_factory.mktemp("attempts")
    killed, filled = mishaps("export town --out out --format geojson --stage 2", folder)
    new = contents(folder / "undisturbed" / "out")
    assert new != old and all(contents(left / "out") == old for left in filled)
    states = [contents(left / "out") for left in killed]
    assert old in states and new in states and all(state in (old, new) for state in states)
