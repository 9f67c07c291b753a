"""Sharing HiGHS with the caller, and its two clocks."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import highspy
import numpy as np
import pytest

from ndnweave import plan
from ndnweave.controller.planner.solvers import linear


def callers_run(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    highs.run()
    return highs.getModelStatus()


@pytest.mark.parametrize("before", [False, True])
def test_the_caller_can_use_highs_with_other_threads(before):
    def caller():
        statuses = [callers_run(3)] if before else []
        return plan("three-caches", solver="exact").cost, {*statuses, callers_run(3)}

    with ThreadPoolExecutor(1) as fresh:  # a new thread has no scheduler yet
        assert fresh.submit(caller).result() == (6, {highspy.HighsModelStatus.kOptimal})


def test_only_an_lp_is_allowed_the_time_of_its_earlier_runs(monkeypatch):
    monkeypatch.setattr(linear, "time", SimpleNamespace(monotonic=lambda: 100))
    monkeypatch.setattr(linear.Highs, "getRunTime", lambda highs: 30)
    one, first = np.ones(1), np.zeros(1, np.int64)
    model = linear.Model(linear.Program(one, one, first, first, one, one / 2, one))
    assert model.solve(105) == [0.5]
    assert model.highs.getOptions().time_limit == 35
    model.require_whole(first, 0)
    assert model.solve(105) == [1]
    assert model.highs.getOptions().time_limit == 5
