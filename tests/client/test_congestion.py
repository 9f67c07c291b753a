"""The controller alone, on patterns of answers that the simulated links do not make."""

from ndnweave.retrieval.congestion import INITIAL, Congestion


def test_the_window_doubles_also_when_a_round_is_answered_in_one_batch():
    congestion, now = Congestion(), 1.0
    for _ in range(4):
        congestion.on_sent(count := congestion.room(0, now))
        congestion.room(count, now)
        sent, now = now, now + 0.002
        for _ in range(count):
            congestion.on_answer(sent, False, now)
    assert congestion.window == 16 * INITIAL


def test_a_refusal_ends_a_window_that_no_answers_have_borne_out():
    congestion = Congestion()
    congestion.on_answer(1.0, False, 1.1)
    congestion.on_offer(2000)
    assert congestion.window > 200
    congestion.on_congestion(1.1, 1.2)
    assert congestion.window == INITIAL / 2


def test_a_mark_behind_a_very_long_queue_halves_the_window_before_the_round_ends():
    congestion = Congestion()
    congestion.on_answer(1.0, False, 1.02)
    congestion.on_answer(1.01, True, 1.2)
    assert congestion.window == INITIAL
    congestion.on_answer(1.01, True, 2.5)
    assert congestion.window == INITIAL / 2
