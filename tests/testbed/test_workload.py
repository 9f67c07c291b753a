"""The requests of a comparison: drawn, or from a trace."""

from collections import Counter

import numpy as np
import pytest

from ndnweave import BadInput
from ndnweave.charts import interval

from rig.cases import case_of, opened_case, requests_of, saved
from rig.processes import ndnweave

TRACE = "time,router,content\n3,v1,/demo/f1\n1.5,v4,/demo/f1\n7,v6,/demo/f1\n"
TWO = {
    "router": [{"name": "a"}, {"name": "b"}, {"name": "origin", "cache": 0}],
    "link": [{"ends": [end, "origin"]} for end in "ab"],
    "cache": "10%",
    "catalogue": {"count": 4, "size": "16kB", "servers": ["origin"]},
}


def favourite(requests):
    return Counter(content for _, _, content in requests).most_common(1)[0]


def test_poisson_arrivals_follow_the_demand_and_the_seed():
    case = case_of("geant", "--warm-up=10", "--requests=20000", "--rate=100")
    drawn = requests_of(case, 1)
    assert requests_of(case, 1) == drawn != requests_of(case, 2)
    assert drawn[1][-1][0] == pytest.approx(200, rel=0.03)
    expected = 20_000 * case.scenario.demands[0].rate
    assert favourite(drawn[1]) == ("/c/f0", pytest.approx(expected, rel=0.1))


def test_a_shift_and_a_flash_crowd():
    flags = "--warm-up=0", "--requests=4000", "--rate=100", "--workload"
    shifted = requests_of(case_of("geant", *flags, "shift"))[1]
    assert favourite(shifted[:2000])[0] == "/c/f0" != favourite(shifted[2000:])[0]
    flash = requests_of(case := case_of("geant", *flags, "flash"))[1]
    assert favourite(flash[1600:2400]) == ("/c/f199", pytest.approx(400, rel=0.15))
    assert flash[2400][0] - flash[1600][0] == pytest.approx(4, rel=0.15)
    assert favourite(flash[2400:])[0] == "/c/f0"
    whole, parts = (list(case.workload.batches(1, cuts)) for cuts in ([4000], [7, 1999, 4000]))
    assert np.array_equal(np.hstack(whole), np.hstack(parts))


def replay(tmp_path, text, *flags, scenario="three-caches", seed=1):
    (tmp_path / "t.csv").write_text(text)
    with opened_case(scenario, "--trace", tmp_path / "t.csv", *flags) as case:
        return case, requests_of(case, seed)


def test_a_trace_in_seconds_or_in_dates(tmp_path):
    case, replayed = replay(tmp_path, TRACE, "--speed=2")
    assert replayed == [
        [(0, "v4", "/demo/f1")],
        [(0.75, "v1", "/demo/f1"), (2.75, "v6", "/demo/f1")],
    ]
    assert (case.workload.seeds_vary, case.settings.cold) == ("", False)
    dated = TRACE.replace("\n", "\n2026-01-01 00:00:0", 3)
    assert replay(tmp_path, dated, "--speed=2")[1] == replayed
    assert replay(tmp_path, TRACE, "--time-unit=ms")[1][1][-1][0] == pytest.approx(0.0055)


def test_a_trace_brings_its_own_contents_and_sizes(tmp_path):
    scenario = saved(tmp_path, TWO)
    case, _ = replay(tmp_path, "router,content,size\na,A,1000\na,B,500\n", scenario=scenario)
    assert [case.catalogue.content(at).size for at in (0, 1)] == [1000, 500]
    assert case.catalogue.content(1).servers == ("origin",)
    assert [router.cache for router in case.scenario.routers] == [150, 150, 0]
    assert "the trace defines 2 contents; each is served at origin" in case.notes

    text = "router,content,size\na,/c/f1,5000000\na,other,7\n"
    case, requests = replay(tmp_path, text, "--servers=b", scenario=scenario)
    assert case.catalogue.sizes.tolist() == [16_000, 5_000_000, 16_000, 16_000, 7]
    assert [name for _, _, name in requests[1]] == ["/c/f1", "/trace/1/4"]
    assert case.catalogue.content(4).servers == ("b",)


def test_with_no_router_column_requests_or_clients_are_spread_by_the_seed(tmp_path):
    def routers(header, seed):
        text = header + "".join(f"\nx,{at % 100}" for at in range(1000))
        case, requests = replay(
            tmp_path, text, "--warm-up=0", scenario=saved(tmp_path, TWO), seed=seed
        )
        return case.workload.seeds_vary, [router for _, router, _ in requests[1]]

    for column, each in (("client", "client"), ("size", "request")):
        (varied, first), again, other = (routers(f"content,{column}", seed) for seed in (1, 1, 2))
        assert (varied, first) == again != other
        assert varied == f"which router each {each} comes to"
        assert Counter(first) == {
            "a": pytest.approx(500, abs=150),
            "b": pytest.approx(500, abs=150),
        }
        assert (first[:100] == first[100:200]) == (column == "client")


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("v4", "v9", "line 3: unknown router 'v9'"),
        ("1.5", "noon", "line 3: the time 'noon' is not a number"),
        ("3,", "31/02/2026 10:00,", "line 2: the time '31/02/2026 10:00' is not like"),
    ],
)
def test_a_bad_trace_is_refused_with_its_line(tmp_path, right, wrong, message):
    with pytest.raises(BadInput) as caught:
        replay(tmp_path, TRACE.replace(right, wrong))
    assert message in str(caught.value)


def test_nothing_starts_on_a_bad_trace_or_strategy(tmp_path):
    (tmp_path / "t.csv").write_text(TRACE.replace("v4", "v9"))
    (tmp_path / "long.csv").write_text(TRACE.replace("7,", "7000000,"))
    for options, message in (
        (["--trace", "t.csv"], "line 3"),
        (["--trace", "long.csv"], "are its times seconds?"),
        (["--strategies", "lur"], "lcd, lce"),
        (["--strategies", "nrr"], "only in `ndnweave simulate`"),
    ):
        done = ndnweave("testbed", "compare", "three-caches", *options, cwd=tmp_path)
        assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "out").exists()


def test_confidence_intervals_are_students():
    assert interval([1, 2, 3]) == (2, pytest.approx(4.303 / 3**0.5, rel=1e-3))
    assert interval([5]) == (5, None)
