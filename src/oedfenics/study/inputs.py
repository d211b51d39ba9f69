"""The kinds of table that a study reads: sites, probes, readings and wind values."""

import csv
import io
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from oedfenics.linalg.parallel import Array, Indices
from oedfenics.study.tables import Column, Table, guard_formula, read_table

logger = logging.getLogger(__name__)

type Columns = dict[str, Sequence[str] | Array]

_NAME = Column("name", ("sensor", "sensorname", "sensorid", "id", "label"), numeric=False)
_COST = Column("cost")
_NOISE = Column("noise_std")
_STATUS = Column("status", numeric=False)
_AXES = (
    Column("x", ("easting",), required=True),
    Column("y", ("northing",), required=True),
    Column("z", required=True),
)
_VELOCITY = tuple(
    Column(f"v{axis}", (f"u{axis}", f"wind{axis}", f"velocity{axis}", letter), required=True)
    for axis, letter in zip("xyz", "uvw", strict=True)
)
_SENSOR = Column("sensor", ("name", "sensorname", "sensorid", "id"), required=True, numeric=False)
_TIME = Column("time", ("t",), required=True)
_VALUE = Column("value", ("reading", "concentration"), required=True)

_LARGEST_READING = 1e50
_STATUSES = {"": "", "free": "", "fixed": "fixed", "excluded": "excluded"}


@dataclass(frozen=True)
class Sites:
    """Places for sensors: the candidates, a layout or probes.

    Attributes:
        source: The file or study key that they come from, for messages.
        names: One name each, all different.
        points: Of shape (sites, dimension).
        cost: One price each, or None if the table gives none.
        noise_std: One value each; NaN where the study's noise holds.
        status: "fixed", "excluded" or "" for each.
    """

    source: str
    names: tuple[str, ...]
    points: Array
    cost: Array | None
    noise_std: Array
    status: tuple[str, ...]

    @classmethod
    def at(cls, points: Array, source: str) -> "Sites":
        """Return plain sites named 1, 2, 3."""
        count = len(points)
        names = tuple(str(number) for number in range(1, count + 1))
        return cls(source, names, points, None, np.full(count, np.nan), ("",) * count)

    def __len__(self) -> int:
        return len(self.names)

    def with_status(self, status: str) -> list[int]:
        """Return the indices of the sites with this status."""
        return [index for index, own in enumerate(self.status) if own == status]

    def subset(self, indices: Indices) -> "Sites":
        """Return the sites at `indices`, in that order."""
        return Sites(
            self.source,
            tuple(self.names[index] for index in indices),
            self.points[indices],
            None if self.cost is None else self.cost[indices],
            self.noise_std[indices],
            tuple(self.status[index] for index in indices),
        )


@dataclass(frozen=True)
class Readings:
    """Values of shape (candidates, times), NaN where there is none, and the count of blanks."""

    values: Array
    blanks: int

    @property
    def sensors(self) -> Indices:
        """The candidates with at least one value."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))


def read_sites(path: Path, dimension: int) -> Sites:
    """Read a table `name,x,y[,z]` with optional `cost`, `noise_std` and `status`."""
    axes = _AXES[:dimension]
    height = () if dimension == 3 else (replace(_AXES[2], required=False),)
    columns = (_NAME, *axes, *height, _COST, _NOISE, _STATUS)
    table = read_table(path, columns, headerless=[axes, (_NAME, *axes)])
    sites = Sites.at(table.numbers(*axes), str(path))
    if height and len(set(table.texts(height[0]))) > 1:
        logger.warning("%s: the column z is ignored, because the mesh is two-dimensional", path)
    noise_std = table.numbers(_NOISE, blanks=True)
    table.refuse({int(i): "noise_std must be positive" for i in np.flatnonzero(noise_std <= 0)})
    status = _status(table)
    return replace(
        sites,
        names=_names(table) if _NAME in table else sites.names,
        cost=_cost(table, status),
        noise_std=noise_std,
        status=status,
    )


def read_readings(path: Path, names: Sequence[str], times: Sequence[float]) -> Readings:
    """Read a table `sensor,time,value` of the sensors `names` at some of the `times`."""
    columns = (_SENSOR, _TIME, _VALUE)
    table = read_table(path, columns, headerless=[columns])
    given = zip(
        table.texts(_SENSOR), table.numbers(_TIME), table.numbers(_VALUE, blanks=True), strict=True
    )
    index_of = {name: index for index, name in enumerate(names)}
    values = np.full((len(names), len(times)), np.nan)
    first_row: dict[tuple[int, int], int] = {}
    mistakes, blanks = {}, 0
    for row, (name, time, value) in enumerate(given):
        slot = int(np.argmin(np.abs(np.subtract(times, time))))
        if name not in index_of:
            mistakes[row] = f"the study has no sensor {name!r}{_near_name(name, names)}"
        elif abs(times[slot] - time) > 1e-6 * abs(time):
            mistakes[row] = f"the time {time:g} is not among the study's [sensors] times"
        elif np.isnan(value):
            blanks += 1
        elif abs(value) > _LARGEST_READING:
            mistakes[row] = f"the value {value:g} is too large for a reading; leave a gap blank"
        elif (first := first_row.setdefault((index_of[name], slot), row)) != row:
            mistakes[row] = (
                f"a second value for sensor {name!r} at time {time:g}; "
                f"the first is in line {table.rows[first].line}"
            )
        else:
            values[index_of[name], slot] = value
    table.refuse(mistakes)
    if not first_row:
        table.refuse({0: "this value and all the others are blank"})
    return Readings(values, blanks)


def read_wind_values(path: Path, dimension: int) -> tuple[Array, Array]:
    """Read a table `x,y[,z],vx,vy[,vz]`; return points and velocities, each (n, dimension)."""
    columns = (*_AXES[:dimension], *_VELOCITY[:dimension])
    table = read_table(path, columns, headerless=[columns])
    values = table.numbers(*columns)
    return values[:, :dimension], values[:, dimension:]


def site_columns(sites: Sites) -> Columns:
    """Return the columns that `read_sites` needs to give `sites` back."""
    columns: Columns = {"name": sites.names}
    columns |= dict(zip("xyz", sites.points.T, strict=False))
    if sites.cost is not None:
        columns["cost"] = sites.cost
    if not np.isnan(sites.noise_std).all():
        columns["noise_std"] = sites.noise_std
    if any(sites.status):
        columns["status"] = sites.status
    return columns


def csv_bytes(columns: Columns) -> bytes:
    """Return columns as CSV with every digit, in which no spreadsheet finds a formula."""

    def written(value: str | float) -> str:
        if isinstance(value, str):
            return guard_formula(value)
        return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(written, row) for row in zip(*columns.values(), strict=True))
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def _names(table: Table) -> tuple[str, ...]:
    names = table.texts(_NAME)
    first_row: dict[str, int] = {}
    mistakes = {}
    for row, name in enumerate(names):
        if not name:
            mistakes[row] = "the name is blank"
        elif name.casefold() in ("total", "sum") and row == len(names) - 1:
            mistakes[row] = f"{name!r} looks like a row of sums; delete it, or rename the sensor"
        elif (first := first_row.setdefault(name, row)) != row:
            mistakes[row] = f"the name {name!r} is repeated from line {table.rows[first].line}"
    table.refuse(mistakes)
    return tuple(names)


def _status(table: Table) -> tuple[str, ...]:
    given = table.texts(_STATUS)
    table.refuse(
        {
            row: f"the status must be fixed, excluded, free or blank, not {status!r}"
            for row, status in enumerate(given)
            if status.casefold() not in _STATUSES
        }
    )
    return tuple(_STATUSES[status.casefold()] for status in given)


def _cost(table: Table, status: tuple[str, ...]) -> Array | None:
    cost = table.numbers(_COST, blanks=True)
    if np.isnan(cost).all():
        return None
    table.refuse(
        {
            row: "the cost is blank; write 0 if it is free" if np.isnan(price) else "negative cost"
            for row, price in enumerate(cost)
            if not price >= 0 and status[row] != "excluded"
        }
    )
    return np.where(cost >= 0, cost, 0.0)


def _near_name(name: str, names: Sequence[str]) -> str:
    """Suggest the name that a spreadsheet or a typist may have turned into `name`."""
    for known in names:
        if known.casefold().lstrip("0") == name.casefold().lstrip("0"):
            return f"; did you mean {known!r}?"
    return ""
