"""What all figures share: their look, confidence intervals, and saving."""

import io
import math
import statistics
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from scipy.special import stdtrit

BLUE, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#B8BDC4", "#22262B"
"""Distinct to colour-blind readers, and in print."""
FORMATS = (".svg", ".png", ".pdf")
_LOOK: Any = {
    "font.size": 9,
    "text.parse_math": False,  # a $ in a name is a dollar sign
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "ndnweave",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#E4E7EB",
    "legend.frameon": False,
}


class _Shown(Figure):
    """A figure that a notebook shows, with no need of pyplot."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


@contextmanager
def _style() -> Iterator[None]:
    with matplotlib.rc_context(_LOOK), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    """Sizes are in inches."""
    with _style():
        yield _Shown((width, height), layout="constrained")


def save(drawn: Figure, path: Path) -> None:
    with _style():
        drawn.savefig(path, dpi=160)


def as_png(drawn: Figure) -> bytes:
    with _style():
        drawn.savefig(image := io.BytesIO(), format="png", dpi=110)
    return image.getvalue()


def as_svg(drawn: Figure) -> str:
    text = io.StringIO()
    with _style():
        drawn.savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()


def interval(samples: Sequence[float]) -> tuple[float, float | None]:
    """The mean, and half the width of its 95% confidence interval if there are several samples."""
    mean, count = statistics.fmean(samples), len(samples)
    if count < 2:
        return mean, None
    return mean, float(stdtrit(count - 1, 0.975)) * statistics.stdev(samples) / math.sqrt(count)
