from dataclasses import replace

import pytest

from ndnweave import plan
from ndnweave.controller.figures.drawing import draw_network, draw_plan
from ndnweave.controller.figures.layout import positions
from ndnweave.scenario.model import Demand

from rig.scenarios import line

# a - b - c, with 100 kB served at c
SCENARIO = replace(line("a", "b", "c"), demands=(Demand("a", "/file", 2), Demand("b", "/file", 3)))


def marked(figure, **look):
    names = {place: name for name, place in positions(SCENARIO).items()}
    return {
        names[tuple(point)]
        for drawn in figure.axes[0].lines
        if all(getattr(drawn, f"get_{key}")() == value for key, value in look.items())
        for point in drawn.get_xydata()
    }


@pytest.mark.parametrize(
    ("objective", "loads"), [("independent", ["200", "500"]), ("shared", ["100", "100"])]
)
def test_loads_are_those_that_the_objective_pays_for(objective, loads):
    figure = draw_plan(SCENARIO, plan(SCENARIO, objective=objective))
    assert [text.get_text() for text in figure.axes[0].texts] == [*loads, "a", "b", "c"]
    assert "numbers show kB carried" in figure.legends[0].get_title().get_text()


def test_servers_and_requesters_are_marked():
    figure = draw_network(SCENARIO, {"b": 2}, {"idle": {}})
    assert marked(figure, marker="s") == {"c"}
    assert marked(figure, markeredgewidth=0) == {"a", "b"}
    assert "in brackets is the chunks" in figure.legends[0].get_title().get_text()
    figure = draw_network(SCENARIO, {}, {"idle": {}}, requesters=["c"])
    assert marked(figure, markeredgewidth=0) == {"c"}
