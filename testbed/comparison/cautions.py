"""What a reader of a comparison should know before trusting its figures."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ndnweave.controller.planner.limits import percent
from ndnweave.testbed.comparison.results import AVERAGED, failed_percent

Summary = Mapping[str, Any]


def cautions(points: Sequence[Summary]) -> list[str]:
    """In a sweep, each starts with its point."""
    found = [
        "".join(f"{key} = {value}, " for key, value in point.get("values", {}).items()) + caution
        for point in points
        for caution in _of_point(point)
    ]
    idle = (key for key in points[0].get("values", ()) if _changes_nothing(key, points))
    return [*found, *(f"the sweep of {key} changes no result" for key in idle)]


def _of_point(point: Summary) -> Iterator[str]:
    for name, row in (rows := point["strategies"]).items():
        yield from (f"{name}: {warning}" for warning in row["warnings"])
        if row["utilisation"] > 1 and point["engine"] == "simulation":
            load = f"a link carries {percent(row['utilisation'])} of its bandwidth"
            yield f"{name}: {load}, and the simulation has no queues"
    if len(set(map(failed_percent, rows.values()))) > 1:
        yield "the strategies fail unequally often, and a cost counts only the served requests"


def _changes_nothing(key: str, points: Sequence[Summary]) -> bool:
    results: dict[object, set[object]] = {}
    for point in points:
        others = tuple(value for each, value in point["values"].items() if each != key)
        figures = (row[figure] for row in point["strategies"].values() for figure in AVERAGED)
        results.setdefault(others, set()).add(tuple(figures))
    return len(results) < len(points) and all(len(each) == 1 for each in results.values())
