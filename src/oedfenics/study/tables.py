"""The one reader of tables: it finds the columns, and reads their cells as names or numbers."""

import difflib
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from oedfenics.errors import InputError
from oedfenics.linalg.parallel import Array
from oedfenics.study.cells import Cell, Grid, Row, read_grids
from oedfenics.study.numerals import is_number, meanings

logger = logging.getLogger(__name__)

_ROWS_SEARCHED = 100
_MISTAKES_SHOWN = 10
_NO_VALUE = frozenset({"", "-", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none"})
_TOO_MANY_VALUES = {",": "; is there a decimal comma?", " ": "; put names with spaces in quotes"}
_UNIT = re.compile(r"\[.*\]|\(.*\)|[kcm]?m|ft|s|min|h|-")
_LOOKS_LIKE_FORMULA = re.compile(r"'*[=+\-@]")


@dataclass(frozen=True)
class Column:
    """A column that a kind of table may have, and the other headings it is known by."""

    name: str
    aliases: tuple[str, ...] = ()
    required: bool = False
    numeric: bool = True


@dataclass(frozen=True)
class Table:
    """The data rows of a file, and the position in them of each column that was found."""

    grid: Grid
    rows: list[Row]
    positions: dict[Column, int]

    def __contains__(self, column: Column) -> bool:
        return column in self.positions

    def __len__(self) -> int:
        return len(self.rows)

    def texts(self, column: Column) -> list[str]:
        """Return a column as text, with the guard of `guard_formula` taken off."""
        texts = (c if isinstance(c, str) else f"{c:.15g}" for c in self._cells(column))
        return [t[1:] if t[:1] == "'" and _LOOKS_LIKE_FORMULA.match(t) else t for t in texts]

    def numbers(self, *columns: Column, blanks: bool = False) -> Array:
        """Return a column as finite numbers, or several as (rows, columns).

        With `blanks`, a cell with no value gives NaN.
        """
        mistakes: dict[int, str] = {}
        values = [self._numbers(column, blanks, mistakes) for column in reversed(columns)][::-1]
        self.refuse(mistakes)
        return values[0] if len(columns) == 1 else np.column_stack(values)

    def refuse(self, mistakes: dict[int, str]) -> None:
        """Raise one InputError for the mistakes, given by row index, if there are any."""
        lines = [f"{self.grid.place(self.rows[i].line)}: {mistakes[i]}" for i in sorted(mistakes)]
        if len(lines) > _MISTAKES_SHOWN:
            lines[_MISTAKES_SHOWN:] = [f"and {len(lines) - _MISTAKES_SHOWN} more such rows"]
        if lines:
            raise InputError("\n".join(lines))

    def _numbers(self, column: Column, blanks: bool, mistakes: dict[int, str]) -> Array:
        """Return a column's numbers, and note in `mistakes` the rows that have none."""
        values, grouped = np.full(len(self), np.nan), []
        for index, cell in enumerate(self._cells(column)):
            if blanks and str(cell).casefold() in _NO_VALUE:
                continue
            possible = meanings(cell)
            if len(set(possible.values())) == 1:
                values[index] = next(iter(possible.values()))
            elif not possible:
                found = "blank" if cell == "" else f"{cell!r}, which is not a finite number"
                mistakes[index] = f"{column.name} is {found}"
            elif self._decimal_mark is None:
                mistakes[index] = (
                    f"{column.name} is {cell!r}, which may mean {possible['.']:g} or "
                    f"{possible[',']:g}; use decimal points and no thousands separators"
                )
            else:
                values[index] = possible[self._decimal_mark]
                if self._decimal_mark not in str(cell):
                    grouped.append((self.grid.place(self.rows[index].line), cell, values[index]))
        if grouped and not mistakes:
            logger.warning("%s: %r was read as %g, to suit the other numbers", *grouped[0])
        return values

    def _cells(self, column: Column) -> list[Cell]:
        if column not in self:
            return [""] * len(self)
        return [_cell(row, self.positions[column]) for row in self.rows]

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that settles a number such as 1,234, or None if the table leaves it open."""
        cells = [c for column in self.positions if column.numeric for c in self._cells(column)]
        proven = {mark for found in map(meanings, cells) if len(found) == 1 for mark in found}
        if proven:
            return proven.pop() if len(proven) == 1 else None
        used = {mark for mark in ".," for c in cells if isinstance(c, str) and mark in c}
        if used == {","} and self.grid.delimiter == ";":
            return ","
        return "." if used == {"."} else None


def read_table(
    path: Path, columns: Sequence[Column], headerless: Sequence[Sequence[Column]]
) -> Table:
    """Read CSV, other delimited text or xlsx.

    Args:
        path: The file.
        columns: The columns to look for in the header. Others are ignored.
        headerless: The orders of columns that a file without a header may have.
    """
    grids = []
    for grid in (remaining := read_grids(path)):
        if (start := _header_index(grid, columns)) is not None:
            if grid.delimiter is None:
                _warn_of_other_sheets(grid, list(remaining), columns)
            return _checked(_below_header(grid, start, columns), len(grid.rows[start].cells))
        grids.append(grid)
    table = _without_header(path, grids, columns, headerless)
    return _checked(table, len(table.positions))


def guard_formula(name: str) -> str:
    """Return `name`, behind an apostrophe if a spreadsheet would otherwise run it."""
    return f"'{name}" if _LOOKS_LIKE_FORMULA.match(name) else name


def _cell(row: Row, position: int) -> Cell:
    return row.cells[position] if position < len(row.cells) else ""


def _headings(grid: Grid, row: Row) -> list[str]:
    """Return a row as headings are compared: "# Noise std (ppm)" becomes "noisestd"."""
    plain = [re.sub(r"[(\[].*|[\W_]", "", str(cell).casefold()) for cell in row.cells]
    # Between spaces, a comment sign or a unit is a cell of its own but heads no column.
    return [heading for heading in plain if heading] if grid.delimiter == " " else plain


def _positions(headings: list[str], columns: Sequence[Column]) -> dict[Column, int]:
    positions = {}
    for column in columns:
        for spelling in (column.name.replace("_", ""), *column.aliases):
            if spelling in headings:
                positions[column] = headings.index(spelling)
                break
    return positions


def _header_index(grid: Grid, columns: Sequence[Column]) -> int | None:
    """Return the index of the header. A title may name the columns too, so it is the last one."""
    required = {column for column in columns if column.required}
    header = None
    for index, row in enumerate(grid.rows[:_ROWS_SEARCHED]):
        if required <= _positions(_headings(grid, row), columns).keys():
            header = index
        elif header is not None and any(map(is_number, row.cells)):
            break
    return header


def _below_header(grid: Grid, start: int, columns: Sequence[Column]) -> Table:
    header = grid.rows[start]
    headings = _headings(grid, header)
    positions = _positions(headings, columns)
    for position in positions.values():
        if headings.count(headings[position]) > 1:
            raise InputError(f"{grid.place(header.line)}: two columns are {headings[position]!r}")
    absent = [column.name for column in columns if column not in positions]
    for position, heading in enumerate(headings):
        near = difflib.get_close_matches(heading, absent, n=1, cutoff=0.7)
        if near and position not in positions.values():
            logger.warning(
                "%s: the column %r is ignored; did you mean %r?", grid.source, heading, near[0]
            )
    rows = [row for row in grid.rows[start:] if row.cells != header.cells]
    if rows and _holds_units(rows[0], positions):
        logger.warning("%s was taken for a row of units, and skipped", grid.place(rows.pop(0).line))
    return Table(grid, rows, positions)


def _holds_units(row: Row, positions: dict[Column, int]) -> bool:
    first = min(at for column, at in positions.items() if column.required and column.numeric)
    return bool(_UNIT.fullmatch(str(_cell(row, first)))) and not any(map(is_number, row.cells))


def _warn_of_other_sheets(grid: Grid, others: list[Grid], columns: Sequence[Column]) -> None:
    if any(_header_index(other, columns) is not None for other in others):
        logger.warning("%s was read; later sheets with the same columns were not", grid.source)


def _fits(row: Row, positions: dict[Column, int]) -> bool:
    needed = (at for column, at in positions.items() if column.required and column.numeric)
    return all(is_number(_cell(row, position)) for position in needed)


def _without_header(
    path: Path, grids: list[Grid], columns: Sequence[Column], orders: Sequence[Sequence[Column]]
) -> Table:
    """Return the table under the delimiter and order of columns that most rows fit."""
    tables = [
        Table(grid, grid.rows, {column: at for at, column in enumerate(order)})
        for grid in grids
        for order in orders
    ]

    def fitting_rows(table: Table) -> int:
        rows = (r for r in table.rows[:_ROWS_SEARCHED] if len(r.cells) == len(table.positions))
        return sum(_fits(row, table.positions) for row in rows)

    wanted = ", ".join(column.name for column in columns if column.required)
    best = max(tables, key=fitting_rows, default=None)
    if best is None or fitting_rows(best) == 0:
        defects = [grid.defect for grid in grids if grid.defect and not grid.rows]
        raise InputError(defects[0] if defects else f"{path}: no header row names {wanted}")
    rows = list(best.rows)
    while rows and (rows[0].starts_with_hash or not any(map(is_number, rows[0].cells))):
        if _fits(rows[0], best.positions):
            break
        if len(rows[0].cells) == len(best.positions) and not rows[0].starts_with_hash:
            found = ", ".join(map(str, rows[0].cells))
            place = best.grid.place(rows[0].line)
            raise InputError(f"{place}: the header must name {wanted}, but has {found}")
        rows.pop(0)
    _refuse_numbers_as_names(table := Table(best.grid, rows, best.positions), columns)
    return table


def _refuse_numbers_as_names(table: Table, columns: Sequence[Column]) -> None:
    """Without a header, three numbers in a row may be `name, x, y` as well as `x, y, z`."""
    for column in table.positions:
        if column.numeric or column.required:
            continue
        names = table.texts(column)
        counted = names == [str(number) for number in range(1, len(names) + 1)]
        if all(map(is_number, names)) and not (counted and len(names) > 2):
            raise InputError(
                f"{table.grid.source}: with no header, the first column may hold names or "
                f"coordinates; add a header row, from {', '.join(c.name for c in columns)}"
            )


def _checked(table: Table, width: int) -> Table:
    """Drop the comments, and refuse rows whose cells cannot be matched to the columns."""
    grid = table.grid
    if grid.defect:
        raise InputError(grid.defect)
    rows = [row for row in table.rows if not row.starts_with_hash or _fits(row, table.positions)]
    if not rows:
        raise InputError(f"{grid.source}: the table has no rows")
    if 0 < len(hashed := [row for row in rows if row.starts_with_hash]) < len(rows):
        logger.warning(
            "%s begins with # but is a whole row, and was read as one", grid.place(hashed[0].line)
        )
    table = Table(grid, rows, table.positions)
    if grid.delimiter is not None:  # in a sheet, a note beside the table shifts no cell
        advice = _TOO_MANY_VALUES.get(grid.delimiter, "")
        counts = enumerate(len(row.cells) for row in rows)
        table.refuse({i: f"{n} values for {width} columns{advice}" for i, n in counts if n > width})
    return table
