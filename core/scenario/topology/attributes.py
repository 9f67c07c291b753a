"""What a link's attributes mean, under the names and in the units that people give them."""

import re
from collections.abc import Mapping
from functools import lru_cache

from ndnweave.errors import BadInput
from ndnweave.scenario import units
from ndnweave.scenario.sheet import Row
from ndnweave.scenario.warnings import Warnings

_NAMES = {
    "cost": ("cost", "weight", "metric", "routingcost", "igpweight", "igpmetric", "ospfcost"),
    "delay": ("delay", "latency", "propagationdelay"),
    "bandwidth": ("bw", "bandwidth", "capacity", "speed", "datarate"),
    "loss": ("loss", "packetloss"),
    "distance": ("distance", "dist", "length"),
}
"""The first that a link has is used."""
_VAGUE = "capacity", "speed"
_KILOMETRES = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "miles": 1.609344}
_PERCENT = {"%": 1.0, "percent": 1.0, "pct": 1.0, "fraction": 100.0}
_EXAMPLES = {"delay": "10ms", "bandwidth": "10Mbps", "loss": "1%", "distance": "10km"}
_BLANK = "", "-", "na", "n/a", "nan", "none", "null"
_BRACKETED = re.compile(r"(.+?)\s*[(\[](?:in )?\s*(.*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?:[ _]in)?(?:[ _]+|(?=%))([^ _]+)")
_AMOUNT = re.compile(r"([+-]?[\d.,]+(?:[eE][+-]?\d+)?)\s*(.*)")


class LinkAttributes:
    """Gives milliseconds, Mbit/s, percent and kilometres, which bare numbers are taken to be."""

    def __init__(self, row: Row, file_units: Mapping[str, str], warnings: Warnings) -> None:
        self.place = row.place
        self._row, self._units, self._warnings = row, file_units, warnings
        self._used: set[str] = set()
        self._meanings = {key: _meaning(self._spelt(key)) for key in row.cells}

    def column(self, quantity: str) -> str | None:
        """The attribute that holds a quantity."""
        found = [
            (_NAMES[quantity].index(name), bool(unit), key)
            for key, (name, unit) in self._meanings.items()
            if name in _NAMES[quantity]
        ]
        return min(found)[2] if found else None

    def number(self, name: str) -> float:
        """The attribute of this name, as written. The name may leave out the unit."""
        alike = (key for key, meaning in self._meanings.items() if meaning[0] == _squashed(name))
        key = name if name in self._row.cells else next(alike, None)
        if key is None:
            found = ", ".join(["hops", "distance", "delay", *sorted(filter(None, self._row.cells))])
            raise BadInput(f"{self.place}: no attribute {name!r} to take the cost from ({found})")
        self._used.add(key)
        for quantity in _EXAMPLES:
            if key == self.column(quantity) and self._row.cells[key][-1:].isalpha():
                return self.amount(quantity) or self._row.number(key)
        return self._row.number(key)

    def amount(self, quantity: str) -> float | None:
        if (key := self.column(quantity)) is None:
            return None
        text, (name, unit) = self._row.cells[key], self._meanings[key]
        if text.lower() in _BLANK:
            return None
        match = _AMOUNT.fullmatch(text)
        unit = (match and match[2]) or unit or self._units.get(quantity, "")
        if not match or (scale := _scale(quantity, unit)) is None:
            if name in _VAGUE:
                return None  # it may be anything, and is reported as not used
            cause = f"is not a number, nor written like {_EXAMPLES[quantity]}"
            raise BadInput(f"{self.place}: the {key} {text!r} {cause}")
        value = Row(self.place, {key: match[1]}, self._row.decimal_comma).number(key)
        if name in _VAGUE and not unit:
            self._warnings.add("attributes with no unit are taken as Mbit/s", self._spelt(key))
        self._used.add(key)
        return value if scale == 1 else round(value * scale, 9)

    def unused(self, apart_from: set[str]) -> list[str]:
        said = (key for key, cell in self._row.cells.items() if cell.lower() not in _BLANK)
        known = self._used | apart_from
        return [self._spelt(key) or "unnamed column" for key in said if key not in known]

    def _spelt(self, key: str) -> str:
        return self._row.spelling.get(key, key)


@lru_cache(maxsize=1024)
def _meaning(header: str) -> tuple[str, str]:
    """The name and the unit in a header such as "Delay (ms)" or "bw_gbps"."""
    for form in (_BRACKETED, _SUFFIXED):
        if match := form.fullmatch(header):
            name, unit = _squashed(match[1]), match[2]
            if name in _NAMES["cost"]:
                if form is _BRACKETED or _scale("distance", unit) or _scale("delay", unit):
                    return name, unit
            elif any(name in _NAMES[kind] and _scale(kind, unit) for kind in _EXAMPLES):
                return name, unit
    return _squashed(header), ""


def _squashed(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower()).removeprefix("link")


def _scale(quantity: str, unit: str) -> float | None:
    """How many of our units make one of these."""
    if not unit:
        return 1.0
    if not unit[0].isalpha() and unit != "%":
        return None
    try:
        if quantity == "delay":
            return units.parse_seconds(f"1{unit}") * 1000
        if quantity == "bandwidth":
            short = unit.upper() in ("K", "M", "G", "T")
            return units.parse_bandwidth(f"1{unit}bps" if short else f"1{unit}") / 1e6
    except ValueError:
        return None
    return (_PERCENT if quantity == "loss" else _KILOMETRES).get(unit.lower())
