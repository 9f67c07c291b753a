"""The controller alone, on patterns of answers that the simulated links do not make."""

from ndnweave.client.transport.congestion import INITIAL, Congestion


def test_the_window_doubles_also_when_a_round_is_answered_in_one_batch():
    congestion, now = Congestion(), 1.0
    for _ in range(4):
        congestion.on_sent(count := congestion.room(0, now))
        congestion.room(count, now)
        sent, now = now, now + 0.002
        for _ in range(count):
            congestion.on_answer(sent, False, now)
    assert congestion.window == 16 * INITIAL
