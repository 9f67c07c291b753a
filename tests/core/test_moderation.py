"""The moderator, between simulated peers."""

import asyncio

import pytest

from ndnweave.faces.moderation import Moderator


async def simulate(interval, window):
    """Peers send a packet each `interval`, while fewer than `window` wait for us. Returns the
    turns for each packet, and the time that all took beside what it must."""
    now, taken, turns, next_due = 0.0, 0, 0, 0.0

    def sleep(seconds):
        nonlocal now
        now += seconds

    moderator = Moderator(lambda: now, sleep)
    while taken < 20_000:
        now = max(now, next_due)
        packets = min(window, 1 + int((now - next_due) / interval))
        next_due = now + interval if packets == window else next_due + packets * interval
        taken, turns = taken + packets, turns + 1
        moderator.on_batch(packets)
        await asyncio.sleep(0)
    return turns / taken, now / (taken * interval)


async def test_a_steady_stream_is_batched_and_no_slower():
    turns, time = await simulate(20e-6, window=64)
    assert turns < 0.2
    assert time == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("window", [1, 4])
async def test_peers_that_wait_for_us_lose_little(window):
    _, time = await simulate(20e-6, window)
    assert time < 1.1


async def test_light_traffic_is_never_delayed():
    assert await simulate(1e-3, window=1) == pytest.approx((1, 1), abs=0.001)
