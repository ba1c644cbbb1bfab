import multiprocessing
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from wc_bayes import WeightCaster
from wc_bayes.fitting.numerics import numerics

GRID = np.linspace(-5, 15, 600)[:, None]

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def in_a_fork(work):
    """What the work returns or raises."""
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("this platform has no fork")
    context = multiprocessing.get_context("fork")
    here, there = context.Pipe()

    def run():
        try:
            there.send(work())
        except Exception as error:
            there.send(error)

    child = context.Process(target=run)
    child.start()
    try:
        assert here.poll(120), "the child hangs"
        return here.recv()
    finally:
        child.kill()
        child.join()


def start_work():
    """A thread that stays inside `numerics` until the returned function is called."""
    entered, may_leave = threading.Event(), threading.Event()

    def work():
        with numerics():
            entered.set()
            may_leave.wait()

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    entered.wait()
    return lambda: (may_leave.set(), thread.join())


def test_threads_that_overlap_leave_blas_as_it_was():
    # From a thread that then ends, as threadpoolctl keeps other threads out while the one that set a limit lives.
    original, setter = max(blas_threads(), default=1), threading.Thread(target=threadpool_limits, args=(2, "blas"))
    setter.start()
    setter.join()
    before, stops = blas_threads(), [start_work(), start_work()]
    try:
        assert in_a_fork(blas_threads) == before
    finally:
        for stop in stops:
            stop()
    assert blas_threads() == before
    with numerics():
        assert blas_threads() <= {1}
    resetter = threading.Thread(target=threadpool_limits, args=(original, "blas"))
    resetter.start()
    resetter.join()


def test_a_forked_child_predicts(smooth_model):
    np.testing.assert_array_equal(in_a_fork(lambda: smooth_model.predict(GRID)), smooth_model.predict(GRID))


def test_a_forked_child_that_needs_jax_is_told_the_cure(smooth, matrix_model):
    assert "spawn" in str(in_a_fork(lambda: WeightCaster().fit(*smooth)))
    expected, found = matrix_model.predict(GRID), in_a_fork(lambda: matrix_model.predict(GRID))
    assert "spawn" in str(found) or np.array_equal(found, expected)
