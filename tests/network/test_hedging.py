"""A row that its holder is slow to give is asked of another."""

from math import inf

import pytest

from ndnweave import BadInput
from ndnweave.control.messages import CorruptionReport
from ndnweave.controller.options import Settings

from rig.stragglers import HOLDERS, measure, slow_down, star, warmed
from rig.survival import kill_servers


def hedges(network):
    return network.statuses()["edge"].hedges


def drawn_from(network):
    """The holders of the first file's symbols."""
    return [symbol.split(":")[0] for symbol in flow_of(network).deliver]


def flow_of(network):
    return network.routers["edge"].tables.flows.active[0].spec


@pytest.mark.parametrize("chunks", [8, 1], ids=["coded", "copies"])
def test_a_slow_holder_is_gone_round_for_few_more_bytes_and_used_again_once_it_recovers(chunks):
    found = {}
    for after in (inf, None):
        network = warmed(star(chunks, size=32_000), hedge_after=after)
        healthy = measure(network, 10)[1].payload
        slow_down(network, drawn_from(network)[:1])
        found[after] = measure(network, 200)
    (plain, plain_traffic), (hedged, traffic) = found.values()
    assert hedged[-2] < plain[-2] / 4
    assert hedged[-1] < 0.6 * plain[-1]
    assert traffic.wire.total() < 1.05 * plain_traffic.wire.total()
    slow_down(network, [])
    measure(network, 60)
    assert measure(network, 10)[1].payload == healthy


@pytest.mark.parametrize(("size", "bandwidth"), [(800_000, 1e7), (32_000, 0)])
def test_with_healthy_holders_nothing_is_hedged_also_where_queues_build_up(size, bandwidth):
    network = warmed(star(8, files=2, size=size, bandwidth=bandwidth))
    traffic = measure(network, 6)[1]
    assert flow_of(network).spares
    assert (hedges(network), traffic.payload.total()) == (0, 6 * size)


def test_a_holder_that_was_always_far_is_hedged_only_after_a_fixed_delay():
    for after in (None, 0.02):
        network = warmed(star(8, files=1), far=HOLDERS[:1], hedge_after=after)
        assert "h0" in drawn_from(network)
        assert (measure(network, 5)[0][-1] < 0.07) == bool(hedges(network)) == bool(after)


def test_two_slow_holders_get_two_different_spare_rows():
    network = warmed(star(8, files=1))
    slow_down(network, drawn_from(network)[:2])
    assert measure(network, 10)[0][-1] < 0.07


def test_with_more_slow_holders_than_spare_rows_the_fetch_waits():
    network = warmed(star(8, files=1))
    slow_down(network, drawn_from(network)[:3])
    seconds, traffic = measure(network, 60)
    assert 0.1 < seconds[-1] < 0.15
    assert traffic.payload.total() < 1.05 * 60 * 64_000


def test_reads_without_a_server_are_hedged_too():
    network = warmed(star(8, files=1, size=800_000))
    kill_servers(network)
    network.clock.run(5)
    healthy = network.fetch("edge", "/d/f0").outcome.seconds
    slow_down(network, HOLDERS[:1])
    client = network.fetch("edge", "/d/f0")
    assert hedges(network)
    assert (client.outcome.repairs, client.outcome.seconds < healthy + 0.3) == (0, True)


def test_a_spare_cache_that_has_died_costs_nothing_but_the_wait():
    network = warmed(star(8, files=1))
    slow_down(network, drawn_from(network)[:1])
    spares = list(flow_of(network).spares)
    network.kill_controller()
    for cache in spares:
        network.kill_router(cache)
    assert measure(network, 5)[0][-1] < 0.15


def test_a_wrong_spare_row_is_blamed_on_the_cache_that_gave_it():
    network = warmed(star(8, files=1))
    spare = next(iter(flow_of(network).spares))
    network.spoil(spare, "/d/f0", [0], slice(None))
    slow_down(network, drawn_from(network)[:1])
    assert network.fetch("edge", "/d/f0").outcome.repairs
    network.clock.run(1)
    reports = [m for m in network.broker.log if isinstance(m, CorruptionReport)]
    assert [(report.holders, report.sequences) for report in reports] == [([spare], [])]


@pytest.mark.parametrize("after", [0, -1, float("nan")])
def test_a_delay_that_is_not_positive_is_refused(after):
    with pytest.raises(BadInput, match="--hedge-after"):
        Settings(hedge_after=after)
