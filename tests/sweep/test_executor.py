import os
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

import psutil
import pytest

from iesenv import InputError
from optim import _cluster, _processes
from optim._executor import WorkerLost
from optim._workers import executor

ROOT = Path(__file__).resolve().parents[2]


class Stamped:
    """Gets a new stamp each time it is unpickled."""

    def __init__(self):
        self.stamp = uuid.uuid4().hex

    def __reduce__(self):
        return Stamped, ()


def stamp(shared, _):
    time.sleep(0.01)
    return os.getpid(), shared.stamp


def divide(numerator, denominator):
    time.sleep(0.2 if denominator == 1 else 0)
    return numerator / denominator


def echo(_, item):
    return item


def touch(_, path):
    path.touch()
    return path.name


def die_once(flag, item):
    if item == 3 and not flag.exists():
        flag.touch()
        os._exit(1)
    return item


def die_always(_, item):
    if item == 1:
        os._exit(1)
    return item


@pytest.fixture(scope="module", params=["here", "processes", "dask"])
def pool(request):
    if request.param == "dask":
        options = {"scheduler": request.getfixturevalue("cluster").scheduler_address}
    else:
        options = {"workers": 1 if request.param == "here" else 2}
    with executor(**options) as chosen:
        yield chosen


def test_results_come_in_the_order_of_the_items(pool):
    assert list(pool.map(divide, pool.share(12), [1, 2, 3, 4])) == [12, 6, 4, 3]
    assert list(pool.map(divide, pool.share(12), [])) == []


def test_work_starts_while_later_items_are_still_being_made(pool, tmp_path):
    def items():
        yield tmp_path / "first"
        deadline = time.monotonic() + 60
        while not (tmp_path / "first").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        yield tmp_path / ("second" if (tmp_path / "first").exists() else "too late")

    assert list(pool.map(touch, pool.share(None), items())) == ["first", "second"]


def test_a_worker_that_dies_early_loses_none_of_the_items_to_come(tmp_path):
    def items():
        yield from range(4)
        while not (tmp_path / "died").exists():
            time.sleep(0.01)
        time.sleep(0.5)
        yield from range(4, 7)

    with executor(2) as pool:
        assert list(pool.map(die_once, pool.share(tmp_path / "died"), items())) == list(range(7))


def test_items_arrive_as_they_are(pool):
    items = [(len, "abc"), {"a": [1, (2,)]}, range(3), None]
    assert list(pool.map(echo, pool.share(None), items)) == items


def test_an_object_is_unpacked_once_by_each_worker(pool):
    handle = pool.share(Stamped())
    seen = {*pool.map(stamp, handle, range(12)), *pool.map(stamp, handle, range(12))}
    assert len(seen) == len({pid for pid, _ in seen}) <= pool.workers


def test_an_error_is_raised_in_its_turn(pool):
    results = pool.map(divide, pool.share(12), [1, 0, 3])
    assert next(results) == 12
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_an_error_loses_no_other_outcome(pool):
    outcomes = sorted(pool.outcomes(divide, pool.share(12), [2, 0, 3]), key=lambda outcome: outcome.position)
    assert [outcome.value for outcome in outcomes] == [6, None, 4]
    assert isinstance(outcomes[1].error, ZeroDivisionError)


def test_the_task_of_a_worker_that_dies_is_repeated(pool, tmp_path):
    if pool.workers == 1:
        pytest.skip("one process has no worker to lose")
    assert list(pool.map(die_once, pool.share(tmp_path / "died"), range(8))) == list(range(8))
    assert (tmp_path / "died").exists()


def test_a_task_that_always_kills_its_worker_fails_alone():
    with executor(2) as pool:
        outcomes = {outcome.position: outcome for outcome in pool.outcomes(die_always, pool.share(0), range(3))}
    assert [outcomes[n].value for n in range(3)] == [0, None, 2]
    assert isinstance(outcomes[1].error, WorkerLost)


def test_a_script_needs_no_guard_and_its_workers_do_not_outlive_it(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import time\n"
        "from optim._workers import executor\n"
        "with executor(2) as pool:\n"
        "    for _ in pool.map(lambda _, seconds: time.sleep(seconds), pool.share(0), [0, 600, 600]):\n"
        "        print('working', flush=True)\n"
    )
    env = os.environ | {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, script], env=env, text=True, **pipes) as parent:
        try:
            assert parent.stdout.readline() == "working\n"
            children = psutil.Process(parent.pid).children(recursive=True)
        finally:
            parent.kill()
    deadline = time.monotonic() + 60
    while (alive := [c for c in children if _processes._is_running(c.pid)]) and time.monotonic() < deadline:
        time.sleep(0.1)
    for child in alive:
        child.kill()
    assert len(children) >= 2 and not alive
    assert not list(tmp_path.glob("iesenv-*"))


@pytest.mark.parametrize("workers", [0, -1, 1.5, "2", True])
def test_a_bad_number_of_workers_is_refused(workers):
    with pytest.raises(InputError, match="workers must be"), executor(workers):
        pass


def test_workers_and_a_scheduler_exclude_each_other(cluster):
    with pytest.raises(InputError, match="not both"), executor(2, cluster.scheduler_address):
        pass


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask scheduler answers at {address}"), executor(1, address):
            pass


def test_a_client_that_is_lent_stays_open(cluster):
    with cluster.get_client() as client:
        with executor(scheduler=client) as pool:
            assert list(pool.map(divide, pool.share(6), [2])) == [3]
        assert client.submit(abs, -1).result() == 1


def test_workers_need_no_room_in_the_temporary_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(_processes.tempfile, "tempdir", str(tmp_path / "gone"))
    with executor(2) as pool:
        assert [outcome.value for outcome in pool.outcomes(divide, pool.share(6), [2])] == [3]
