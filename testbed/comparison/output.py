"""Writes a comparison's JSON, CSV, charts and report, and prints its table."""

from collections.abc import Callable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import click
from matplotlib.figure import Figure

from ndnweave import outputs
from ndnweave.charts import FORMATS, save
from ndnweave.controller.planner.plan import CUT_SHORT
from ndnweave.errors import Failure
from ndnweave.terminal.tables import print_table
from ndnweave.testbed.comparison import figures
from ndnweave.testbed.comparison.cases import Case
from ndnweave.testbed.comparison.cautions import cautions
from ndnweave.testbed.comparison.results import AVERAGED
from ndnweave.testbed.experiments.report import draw_run, embed, write_page

Summary = Mapping[str, Any]
Row = Mapping[str, Any]
_FILES = (
    *("compare.json", "report.html", "runs", "topology-*.svg"),
    *(f"{name}.csv" for name in ("compare", "accounts", "series", "routers", "sweep")),
    *(name + suffix for name in ("strategies", "series", "sweep-*") for suffix in FORMATS),
)


def set_aside(out: Path) -> None:
    """Move an earlier comparison's results to a folder of their own, so none is taken for ours."""
    if not (out / "compare.json").exists():
        return
    earlier = next(path for n in count(1) if not (path := out / f"earlier-{n}").exists())
    earlier.mkdir()
    for pattern in _FILES:
        for path in list(out.glob(pattern)):
            path.rename(earlier / path.name)


def interrupted(out: Path) -> Failure:
    kept = f"; the runs that finished are in {out}"
    return Failure("interrupted" + kept * (out / "compare.json").exists())


def write_comparison(case: Case, summary: Summary, out: Path) -> None:
    rows = summary["strategies"]
    runs = [({"strategy": n, "seed": run["seed"]}, run) for n in rows for run in rows[n]["runs"]]
    outputs.write_json(out / "compare.json", summary)
    tables = {
        "compare": [{"strategy": name} | _flat(row) for name, row in rows.items()],
        "accounts": [
            which | {"phase": phase, "kind": kind} | account
            for which, run in runs
            for phase, part in (("warm-up", run["warm_up"]), ("steady", run))
            for kind, account in part["accounts"].items()
        ],
        "series": [which | point for which, run in runs for point in run["series"]],
        "routers": [
            which
            | {"router": name, "hit_bytes": size, "cached_bytes": run["cached_bytes"].get(name)}
            for which, run in runs
            for name, size in run["hit_bytes"].items()
        ],
    }
    for name, table in tables.items():
        outputs.write_csv(out / f"{name}.csv", table)
    drawn = {}
    for name in rows:
        figure = draw_run(case.scenario, rows[name]["runs"][0], case.workload.requesters)
        drawn[name] = embed(figure, out / f"topology-{outputs.file_name(name)}.svg")
    write_page(
        out,
        "compare.html",
        scenario=case.scenario,
        summary=summary,
        cautions=cautions([summary]),
        chart=_publish(figures.bars(rows), out / "strategies"),
        series=_publish(figures.series(rows), out / "series"),
        topologies=drawn,
    )


def write_sweep(case: Case, points: Sequence[Summary], out: Path) -> None:
    """Each point is a comparison, with its `values`. The first key runs along the charts."""
    rows = [
        _after(point["values"], {"strategy": name} | _flat(row))
        for point in points
        for name, row in point["strategies"].items()
    ]
    outputs.write_json(out / "compare.json", {**points[0], "sweep": points})
    outputs.write_csv(out / "compare.csv", rows)
    outputs.write_csv(out / "sweep.csv", run_rows(points))
    charts = [
        _publish(figures.lines(key, points), out / f"sweep-{key}")
        for key in figures.LABELS
        if key == "cost_per_request" or any(row[key] for row in rows)
    ]
    parts = {"points": points, "charts": charts, "cautions": cautions(points)}
    write_page(out, "sweep.html", scenario=case.scenario, summary=points[0], **parts)


def run_rows(
    points: Sequence[Summary], value_of: Callable[[str, str], Any] = lambda key, label: label
) -> list[dict[str, Any]]:
    """One for each point, strategy and seed."""
    return [
        _after(
            {key: value_of(key, label) for key, label in point["values"].items()},
            {"strategy": name, "seed": run["seed"]}
            | {key: run[key] for key in (*AVERAGED, "requests", "failed")}
            | {"cut_short": CUT_SHORT in run["warnings"], "kind": row["kind"]},
        )
        for point in points
        for name, row in point["strategies"].items()
        for run in row["runs"]
    ]


def _after(swept: Row, row: Row) -> dict[str, Any]:
    """A swept key may have the name of a column, as the scenario's seed has."""
    return {"swept_" * (key in row) + key: value for key, value in swept.items()} | dict(row)


def _publish(figure: Figure, stem: Path) -> str:
    """As PDF, PNG and SVG. Returns the last, for the report."""
    for suffix in (".pdf", ".png"):
        save(figure, stem.with_suffix(suffix))
    return embed(figure, stem.with_suffix(".svg"))


def print_comparison(summary: Summary) -> None:
    rows, strongest = summary["strategies"], summary["strongest_baseline"]
    on_packets, is_other = summary["engine"] == "packets", strongest != "lce"
    has_failures = any(row["failed"] for row in rows.values())
    columns: dict[str, Callable[[Row], str]] = {
        "cost for each request": _cost,
        "relative to lce": lambda row: _ratio(row["relative_to_lce"]),
        f"to {strongest}": lambda row: _ratio(row["relative_to_strongest"]) * is_other,
        "hit ratio": lambda row: f"{row['hit_ratio']:.1%}",
        "aggregated": lambda row: f"{row['aggregated_ratio']:.1%}" * on_packets,
        "hops": lambda row: f"{row['hops']:.2f}",
        "median ms": lambda row: f"{row['seconds_p50'] * 1000:.1f}" * bool(row["seconds_p99"]),
        "utilisation": lambda row: f"{row['utilisation']:.1%}" * bool(row["utilisation"]),
        "failed": lambda row: str(row["failed"]) * (on_packets or has_failures),
    }
    shown = {title: cell for title, cell in columns.items() if any(map(cell, rows.values()))}
    print_table(
        ["strategy", *(f">{title}" for title in shown)],
        [[name, *(cell(row) for cell in shown.values())] for name, row in rows.items()],
    )
    if strongest:
        click.echo(f"\nThe strongest baseline is {strongest}.")
    _print_warnings([summary])


def print_sweep(points: Sequence[Summary]) -> None:
    found = [point["strategies"] for point in points]
    names = dict.fromkeys(name for rows in found for name in rows)
    click.echo(f"Cost for each request, by {', '.join(points[0]['values'])}:")
    titles = [">" + ", ".join(point["values"].values()) for point in points]
    costs = [[n, *(_cost(rows[n]) if n in rows else "" for rows in found)] for n in names]
    strongest = ["strongest baseline", *(point["strongest_baseline"] or "" for point in points)]
    print_table(["strategy", *titles], [*costs, strongest])
    if any(row["failed"] for rows in found for row in rows.values()):
        click.echo("\nFailed requests:")
        failed = [[n, *(rows[n]["failed"] if n in rows else "" for rows in found)] for n in names]
        print_table(["strategy", *titles], failed)
    _print_warnings(points)


def _print_warnings(points: Sequence[Summary]) -> None:
    for warning in cautions(points):
        click.echo(f"warning: {warning}", err=True)


def _flat(row: Row) -> dict[str, Any]:
    return {
        key: value for key, value in row.items() if key not in ("runs", "description", "warnings")
    }


def _cost(row: Row) -> str:
    half = row["cost_per_request_ci95"]
    return f"{row['cost_per_request']:.4g}" + (f" ± {half:.2g}" if half else "")


def _ratio(ratio: float | None) -> str:
    return "" if ratio is None else f"{ratio:.2f}"
