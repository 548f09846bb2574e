"""Solvers that replace the handler of Ctrl-C must put it back, and must not keep a Ctrl-C to themselves."""

import ctypes
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from optim.solvers import Problem, conic
from optim.solvers.scip import Scip
from tests.solvers.test_builder import disc

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="solvers use the console's own handlers there")


def handler():
    """The address of the C function that handles Ctrl-C. `signal.getsignal` knows only what Python has set."""
    return ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))(signal.SIGINT)


@pytest.fixture(autouse=True)
def mended():
    yield
    signal.signal(signal.SIGINT, signal.default_int_handler)


def discs(count):
    """Each earns at most 12.5, as in `disc`."""
    problem = Problem()
    x = problem.variable("x", -9, 9, (2, count))
    problem.add_cone("discs", np.full(count, 2.0), np.full(count, 3.125), x[0], x[1])
    problem.minimise(-3 * x[0] - 4 * x[1])
    return problem


def test_solves_that_overlap_leave_ctrl_c_as_it_was():
    pytest.importorskip("ecos")
    pytest.importorskip("pyscipopt")
    before, problem = handler(), discs(500)

    def solve(name):
        return Scip(disc(True)).branch(0, 60) if name == "SCIP" else conic.solve(problem, name)

    for names in (["ECOS"] * 8, ["ECOS", "SCS", "SCIP"] * 4):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(solve, names))
        assert handler() == before


def test_ctrl_c_during_a_solve_in_a_thread_reaches_the_main_thread_and_the_solve_goes_on():
    pytest.importorskip("ecos")
    heard, problem = threading.Event(), discs(2000)
    signal.signal(signal.SIGINT, lambda *_: heard.set())
    ours = handler()
    with ThreadPoolExecutor(1) as pool:
        solved = pool.submit(conic.solve, problem, "ECOS")
        while handler() == ours and not solved.done():
            time.sleep(0.0005)
        os.kill(os.getpid(), signal.SIGINT)
        assert solved.result().cost == pytest.approx(-12.5 * 2000, rel=1e-3)
    assert heard.wait(5)
