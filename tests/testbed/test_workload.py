from collections import Counter

import pytest

from ndnweave import BadInput, load_scenario
from ndnweave.charts import interval
from ndnweave.testbed.experiments import workload

from rig.processes import ndnweave

GEANT = load_scenario("geant")
TRACE = "time,router,content\n3,v1,/demo/f1\n1.5,v4,/demo/f1\n7,v6,/demo/f1\n"


def favourite(requests):
    return Counter(request.content for request in requests).most_common(1)[0]


def test_poisson_arrivals_follow_the_demand_and_the_seed():
    drawn = workload.draw(GEANT, "poisson", 10, 20_000, 100, seed=1)
    assert drawn == workload.draw(GEANT, "poisson", 10, 20_000, 100, seed=1)
    assert drawn != workload.draw(GEANT, "poisson", 10, 20_000, 100, seed=2)
    assert drawn.steady[-1].at == pytest.approx(200, rel=0.03)
    assert favourite(drawn.steady) == (
        "/c/f0",
        pytest.approx(20_000 * GEANT.demands[0].rate, rel=0.1),
    )


def test_a_shift_and_a_flash_crowd():
    shifted = workload.draw(GEANT, "shift", 0, 4000, 100, 1).steady
    assert favourite(shifted[:2000])[0] == "/c/f0" != favourite(shifted[2000:])[0]
    flash = workload.draw(GEANT, "flash", 0, 4000, 100, 1).steady
    assert favourite(flash[1600:2400]) == ("/c/f199", pytest.approx(400, rel=0.15))
    assert flash[2400].at - flash[1600].at == pytest.approx(4, rel=0.15)
    assert favourite(flash[2400:])[0] == "/c/f0"


def replay(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return workload.replay(load_scenario("three-caches"), tmp_path / "t.csv", None, None, 2)


def test_a_trace_in_seconds_or_in_dates(tmp_path):
    replayed = replay(tmp_path, TRACE)
    assert replayed.warm_up == [(0, "v4", "/demo/f1")]
    assert replayed.steady == [(0, "v1", "/demo/f1"), (2, "v6", "/demo/f1")]
    assert (
        replay(tmp_path, TRACE.replace("1.5", "1").replace("\n", "\n2026-01-01 00:00:0", 3))
        == replayed
    )


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("v4", "v9", "line 3: unknown router 'v9'"),
        ("v6,/demo/f1", "v6,/demo/f2", "line 4: unknown content /demo/f2"),
        ("1.5", "noon", "line 3: the time 'noon' is not a number"),
        ("3,", "01/02/2026 10:00,", "line 2: the time '01/02/2026 10:00' is not like"),
        ("7,", "7000000,", "are its times seconds?"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(tmp_path, right, wrong, message):
    with pytest.raises(BadInput) as caught:
        replay(tmp_path, TRACE.replace(right, wrong))
    assert message in str(caught.value)


def test_nothing_starts_on_a_bad_trace_or_strategy(tmp_path):
    (tmp_path / "t.csv").write_text(TRACE.replace("v4", "v9"))
    for options, message in (
        (["--trace", "t.csv"], "line 3"),
        (["--strategies", "lru"], "lcd, lce"),
    ):
        done = ndnweave("testbed", "compare", "three-caches", *options, cwd=tmp_path)
        assert (done.returncode, message in done.stderr) == (2, True)
    assert not (tmp_path / "out").exists()


def test_confidence_intervals_are_students():
    assert interval([1, 2, 3]) == (2, pytest.approx(4.303 / 3**0.5, rel=1e-3))
    assert interval([5]) == (5, None)
