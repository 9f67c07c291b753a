"""Progress bars, shown only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Update = Callable[..., None]
"""Takes any of `completed`, `total`, `advance` and `description`."""


@contextmanager
def progress_bar(
    description: str, total: float | None = None, *, transfer: bool = False
) -> Iterator[Update]:
    """With `transfer`, the numbers are bytes, and the bar stays when it is done."""
    if not sys.stderr.isatty():
        yield lambda **_: None
        return
    from rich import console, progress

    columns = [progress.TextColumn("{task.description}", markup=False), progress.BarColumn()]
    if transfer:
        columns += progress.DownloadColumn(), progress.TransferSpeedColumn()
    with progress.Progress(
        *columns,
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        redirect_stdout=False,
        transient=not transfer,
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda **changes: bar.update(task, **changes)
