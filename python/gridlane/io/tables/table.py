"""A table whose columns are found by forgiving names and converted when asked for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gridlane._arguments import listed
from gridlane._types import Floats, Ints
from gridlane.errors import InputError
from gridlane.io.tables.cells import Cells, Kind
from gridlane.io.tables.headings import name_key, parse_heading
from gridlane.io.tables.spelling import (
    MISSING,
    AmbiguousDates,
    Times,
    meant_as_number,
    spelled_number,
    spelled_times,
)
from gridlane.io.tables.units import Unit, factor, split_cell, unit_named, unit_of

UNCALCULATED = "is a formula with no stored value; open the workbook in a spreadsheet and save it"
_POWERS = {"active power", "reactive power"}
_KIND_OF_MARK = {"": Kind.NUMBER, ".": Kind.POINT, ",": Kind.COMMA}
_KIND_OF_MARK |= {".?": Kind.POINT_OR_GROUP, ",?": Kind.COMMA_OR_GROUP}
_SERIAL_1970, _SERIAL_2100 = 25569, 73051  # a spreadsheet counts days from 1899-12-30
_CLOCKS = re.compile("utc|gmt|gps|local|unix|epoch")
_LEAST_PERCENTAGE = 3
_LEAST_UNIX_SECONDS = 6e8  # 1989, so that 202403011015 is not taken for milliseconds


class Table:
    """Made by `read_table`. Rows count from 0 among the rows of data.

    Where a method takes `*names`, it reads the first of them that a column has, ignoring case, blanks and
    punctuation. Every refusal is an `InputError` that names the file, line, column and value.
    """

    def __init__(
        self, source: str, cells: Cells, headings: list[str], rows: Ints, decimal: str | None, row_word: str
    ) -> None:
        self.source = source
        self._cells, self._rows, self._decimal, self._row_word = cells, rows, decimal, row_word
        named = [
            (heading or f"column {index + 1}", index)
            for index, heading in enumerate(headings)
            if heading or cells.kinds[rows, index].any()
        ]
        self.columns = tuple(heading for heading, _ in named)
        """The headings as written; 'column 1' and so on where there is none."""
        self._exact: dict[str, list[int]] = {}
        self._by_key: dict[str, list[str]] = {}
        for heading, index in named:
            self._exact.setdefault(heading, []).append(index)
            self._by_key.setdefault(name_key(heading), []).append(heading)

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, *names: str) -> str | None:
        """The heading of the column with one of these names, or None."""
        for name in names:
            found = [name] * len(self._exact.get(name, ())) or self._by_key.get(name_key(name), [])
            if len(found) > 1:
                raise InputError(f"{self.source}: {len(found)} columns are called {name!r}; keep one")
            if found:
                return found[0]
        return None

    def find_quantity(self, *names: str) -> str | None:
        """As `find`, in any unit that can be converted: "p_max_mw" also finds "P max (kW)".

        The first name ends in the unit that is wanted; without one, the quantity is a pure number. A heading
        must state a unit unless one of the names has none. A unit that does not fit is refused.
        """
        wanted = _unit_in(names[0])
        for name in names:
            asked, found, misfits = parse_heading(name), [], []
            for text in self.columns:
                heading = parse_heading(text)
                if (heading.name, heading.element, heading.device) != (
                    asked.name,
                    asked.element,
                    asked.device,
                ):
                    continue
                if heading.aside or (heading.unit and factor(heading.unit, wanted) is None):
                    # One name may serve both powers, as in error_mw and error_mvar.
                    twin = heading.unit and {heading.unit.dimension, wanted.dimension} == _POWERS
                    misfits += [] if twin and asked.words[0] not in ("p", "q") else [text]
                elif heading.unit or not asked.unit or self._first_cell_unit(text):
                    found.append(text)
            if len(found) > 1:
                raise InputError(f"{self.source} has both {' and '.join(map(repr, found))}; keep one")
            if found:
                return found[0]
            if misfits:
                raise self._misfit(misfits[0], wanted)
        return None

    def quantity(self, *names: str, missing: bool = False, default: float | None = None) -> Floats:
        """As `numbers`, from the column that `find_quantity` finds and in the unit of the first name."""
        heading = self.find_quantity(*names)
        if default is not None and heading is None:
            return np.full(len(self), float(default))
        headings = [heading or self.column(*names)]
        values = self.matrix(headings, missing=missing or default is not None, unit=_unit_in(names[0]))[:, 0]
        return values if default is None else np.where(np.isnan(values), default, values)

    def column(self, *names: str) -> str:
        """As `find`, for a column that must be there."""
        if (heading := self.find(*names)) is None:
            wanted = " or ".join(map(repr, names))
            raise InputError(
                f"{self.source} has no column {wanted}; it has {listed(map(repr, self.columns), 12)}"
            )
        return heading

    def unit(self, *names: str) -> Unit | None:
        """The unit that the column's heading states, or else its cells."""
        heading = self.column(*names)
        return parse_heading(heading).unit or self._first_cell_unit(heading)

    def place(self, row: int) -> str:
        """'nodes.csv: line 7', for messages."""
        return f"{self.source}: {self._row_word} {self._cells.lines[self._rows[row]]}"

    def error(self, row: int, name: str, cause: str) -> InputError:
        """To be raised: "nodes.csv: line 7, column 'peak_kva': '-3' must be positive"."""
        name = self.find(name) or self.find_quantity(name) or name
        cell = int(self._rows[row]), self._index(name)
        text = self._cells.text(*cell)
        shown = repr(text[:60]) if text else "an empty cell"
        if cell in self._cells.uncalculated:
            shown, cause = f"{shown} in cell {self._cells.uncalculated[cell]}", UNCALCULATED
        return InputError(f"{self.place(row)}, column {self.column(name)!r}: {shown} {cause}")

    def is_numeric(self, *names: str) -> bool:
        """Whether most of what the column holds is numbers. One mistyped number does not make it text."""
        index = self._index(*names)
        kinds = self._cells.kinds[self._rows, index]
        texts = [self._cells.text(row, index) for row in self._rows[kinds == Kind.TEXT][:1000]]
        words = sum(text.casefold() not in MISSING and not meant_as_number(text) for text in texts)
        numbers = np.count_nonzero(kinds >= Kind.NUMBER) + sum(map(meant_as_number, texts))
        return bool(numbers and numbers >= words * np.count_nonzero(kinds == Kind.TEXT) / max(len(texts), 1))

    def text(self, *names: str, missing: bool = False) -> list[str]:
        """Trimmed text, with 12.0 as '12'. An empty cell is refused, or '' with `missing`."""
        index = self._index(*names)
        texts = [self._cells.text(row, index) for row in self._rows]
        for row in np.flatnonzero(
            np.isin(self._rows, [r for r, c in self._cells.uncalculated if c == index])
        ):
            raise self.error(int(row), self.column(*names), UNCALCULATED)
        if not missing and "" in texts:
            raise self.error(texts.index(""), self.column(*names), "needs a value")
        # The apostrophe is the one that write_tables puts before what looks like a formula.
        return [re.sub(r"^(\d+)[.,]0$|^'(?=[-=+@])", r"\1", text) for text in texts]

    def as_written(self, *names: str) -> list[str]:
        """For labels that no result depends on: nothing is refused, and a formula without a value is ''."""
        index = self._index(*names)
        unknown = self._cells.uncalculated
        return [
            "" if (row, index) in unknown else self._cells.text(row, index) for row in self._rows.tolist()
        ]

    def numbers(self, *names: str, missing: bool = False, default: float | None = None) -> Floats:
        """Finite numbers. An empty or n/a cell is refused, or NaN with `missing`.

        A `default` stands in for such cells, and for the whole column if there is none.
        """
        if default is not None and self.find(*names) is None:
            return np.full(len(self), float(default))
        values = self.matrix([self.column(*names)], missing=missing or default is not None)[:, 0]
        return values if default is None else np.where(np.isnan(values), default, values)

    def integers(self, *names: str) -> Ints:
        values = self.numbers(*names)
        bad = (values != values.round()) | (abs(values) > 2**53)
        if bad.any():
            raise self.error(int(bad.argmax()), self.column(*names), "is not a whole number below 2^53")
        return values.astype(np.int64)

    def matrix(self, names: Sequence[str], *, missing: bool = False, unit: Unit | None = None) -> Floats:
        """These columns as `numbers` reads them, with shape (rows, columns).

        With `unit`, they are converted from the unit that a cell or else its heading states. Without it,
        each column is in its heading's unit.
        """
        indices = np.array([self._index(name) for name in names], np.int64)
        block = np.ix_(self._rows, indices)
        values, kinds = self._cells.values[block], self._cells.kinds[block]
        stated: dict[int, dict[int, Unit]] = {}
        for row, column in np.argwhere(kinds == Kind.TEXT).tolist():
            text = self._cells.text(self._rows[row], indices[column])
            if text.casefold() in MISSING:
                kinds[row, column] = Kind.EMPTY
                continue
            if not (spelled := spelled_number(text)) and (parts := split_cell(text)):
                spelled, stated.setdefault(column, {})[row] = spelled_number(parts[0]), parts[1]
            if not spelled or not np.isfinite(spelled[0]):
                cause = "is a formula, not its value" if text.startswith("=") else "is not a finite number"
                raise self.error(row, names[column], cause)
            values[row, column], kinds[row, column] = spelled[0], _KIND_OF_MARK[spelled[1]]
        if not missing and not kinds.all():
            row, column = np.argwhere(kinds == Kind.EMPTY)[0]
            raise self.error(row, names[column], "must hold a number")
        for column in np.flatnonzero((kinds >= Kind.POINT_OR_GROUP).any(0)).tolist():
            self._settle_groups(values[:, column], kinds[:, column], names[column])
        for column in stated if unit is None else range(len(names)):
            self._convert(values[:, column], self.column(names[column]), stated.get(column, {}), unit)
        return values

    def times(self, *names: str, day_first: bool | None = None) -> Times:
        """datetime64[ns], from dates and times, spreadsheet serial numbers, or Unix time in s, ms, us or ns.

        Times with an offset become UTC. Dates such as 01/02/2024 need `day_first` if no row settles it.
        """
        name = self.column(*names)
        if self.is_numeric(name):
            return self._counted_times(name)
        try:
            times = spelled_times(self.text(name), day_first)
        except AmbiguousDates as doubt:
            raise self.error(doubt.args[0], name, doubt.args[1]) from None
        if np.isnat(times).any():
            raise self.error(int(np.isnat(times).argmax()), name, "is not a date or a time")
        return times

    def seconds(self, *names: str, day_first: bool | None = None) -> Floats:
        """Seconds since the first row of a recording: from what `times` reads, or from a count.

        A count is in the unit that is stated, or else in seconds.
        """
        if self.is_numeric(*names):
            heading = self.column(*names)
            stated = parse_heading(heading)
            if stated.aside and not _CLOCKS.search(stated.aside):
                raise self._misfit(heading, unit_named("s"))
            if self.unit(heading):
                values = self.matrix([heading], unit=unit_named("s"))[:, 0]
                return values - values[:1]
            values = self.numbers(*names)
            in_days = len(values) > 1 and values.min() >= _SERIAL_1970 and np.ptp(values) < 1e-4 * len(values)
            if values.max() < _LEAST_UNIX_SECONDS and not in_days:
                return values - values[:1]
        with suppress(InputError):  # within one day, the order of day and month does not matter
            if day_first is None and len(set(self.times(*names, day_first=True).astype("M8[D]"))) == 1:
                day_first = True
        times = self.times(*names, day_first=day_first)
        return (times - times[:1]) / np.timedelta64(1, "s")

    def _misfit(self, heading: str, wanted: Unit) -> InputError:
        parsed = parse_heading(heading)
        if parsed.unit and unit_of(parsed.aside):
            return InputError(f"{self.source}: column {heading!r} states two units; keep one")
        given = (
            f"says {parsed.aside!r}, which is no unit"
            if parsed.aside
            else f"is in {parsed.unit}, which is none"
        )
        return InputError(
            f"{self.source}: column {heading!r} {given} that can be converted to {_said(wanted)}"
        )

    def _first_cell_unit(self, heading: str) -> Unit | None:
        index = self._exact[heading][0]
        worded = self._rows[self._cells.kinds[self._rows, index] == Kind.TEXT][:100]
        return next((parts[1] for row in worded if (parts := split_cell(self._cells.text(row, index)))), None)

    def _convert(self, values: Floats, heading: str, cells: dict[int, Unit], wanted: Unit | None) -> None:
        """In place. `cells` has the units that single cells state."""
        headed = parse_heading(heading).unit
        first = next(iter(cells.values()), None)
        if wanted is None:  # per cent and money speak for themselves
            plain = first and {"share": unit_named("pu"), "money": first}.get(first.dimension)
            wanted = headed or plain or None
        scale = factor(headed, wanted) if headed and wanted else 1.0
        if scale is None:
            assert wanted is not None
            raise self._misfit(heading, wanted)
        if scale == 1 and not cells:
            return
        factors = np.full(len(values), scale)
        for row, stated in cells.items():
            if wanted is None:
                raise self.error(row, heading, "is not a finite number")
            if (
                stated.dimension == "money"
                and wanted.dimension.startswith("money per")
                and stated.size == 100
            ):
                continue  # the heading says per what
            if (converted := factor(stated, wanted)) is None:
                raise self.error(
                    row, heading, f"is in {stated}, which cannot be converted to {_said(wanted)}"
                )
            factors[row] = converted
        bare = np.isfinite(values) & (values != 0)
        bare[list(cells)] = False
        if wanted == unit_named("pu"):
            bare &= abs(values) > _LEAST_PERCENTAGE
        if headed is None and bare.any() and (factors != 1).any():
            raise self.error(int(bare.argmax()), heading, f"has no unit, though other rows are in {first}")
        # Dividing by 100 is exact where multiplying by 0.01 is not.
        inverse = (1 / factors).round()
        values[:] = np.where(
            np.isclose(inverse * factors, 1, 0, 1e-14), values / inverse.clip(1), values * factors
        )

    def _index(self, *names: str) -> int:
        return self._exact[self.column(*names)][0]

    @cached_property
    def _marks_in_table(self) -> set[str]:
        kinds = self._cells.kinds[self._rows]
        marks = {mark for mark in ".," if (kinds == _KIND_OF_MARK[mark]).any()}
        if not marks:  # 1,234.5 shows it too
            texts = (
                self._cells.text(self._rows[row], column)
                for row, column in np.argwhere(kinds == Kind.TEXT)[:1000]
            )
            marks = {spelled[1] for spelled in map(spelled_number, texts) if spelled} & {".", ","}
        elif self._cells.separator == "," and marks == {","}:
            return set(".,")  # a quoted "1,5" may as well be a list
        return marks

    def _settle_groups(self, values: Floats, kinds: NDArray[np.uint8], name: str) -> None:
        """1,250 is 1.25 or 1250, according to the decimal mark that other numbers show."""
        marks = {self._decimal} if self._decimal else {mark for mark in ".," if _KIND_OF_MARK[mark] in kinds}
        marks = marks or self._marks_in_table
        if not marks and Kind.COMMA_OR_GROUP not in kinds and self._cells.separator != ";":
            marks = {"."}
        if len(marks) != 1:
            raise self.error(
                int((kinds >= Kind.POINT_OR_GROUP).argmax()),
                name,
                "may have a decimal mark or a thousands separator; save the table with commas between "
                "fields, decimal points and no thousands separators",
            )
        grouped = kinds == (Kind.COMMA_OR_GROUP if marks == {"."} else Kind.POINT_OR_GROUP)
        values[grouped] = (values[grouped] * 1000).round()

    def _counted_times(self, name: str) -> Times:
        values = self.numbers(name)
        if values[0] < _SERIAL_2100:
            usable = (values >= _SERIAL_1970) & (values < _SERIAL_2100)
            counts = ((values.clip(0, _SERIAL_2100) - _SERIAL_1970) * 86400e3).round().astype(
                np.int64
            ) * 10**6
        else:
            unit = next((unit for unit in (10**9, 10**6, 10**3) if values[0] < 1e19 / unit), 1)
            usable = (values >= 1e9 * _LEAST_UNIX_SECONDS / unit) & (values < 9e18 / unit)
            counts = np.zeros(len(values), np.int64)
            if usable.all():  # a float holds only 16 of a nanosecond count's 19 digits
                counts[:] = [_exact(*pair) * unit for pair in zip(self.text(name), values, strict=True)]
        if not usable.all():
            raise self.error(int(usable.argmin()), name, "is not a date, a Unix time or a spreadsheet date")
        return counts.astype("datetime64[ns]")


def _unit_in(name: str) -> Unit:
    return parse_heading(name).unit or unit_named("pu")


def _said(wanted: Unit) -> str:
    return "a plain number" if wanted.dimension == "share" else wanted.symbol


def _exact(text: str, value: float) -> Decimal:
    for digits in (text.replace(",", "."), re.sub(r"\D", "", text)):
        with suppress(InvalidOperation):
            if float(Decimal(digits)) == value:
                return Decimal(digits)
    return Decimal(value)
