"""A table whose columns are found by forgiving names and converted when asked for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gridlane._base.errors import InputError, listed, warn
from gridlane._base.types import Bools, Floats, Ints
from gridlane._base.unmodelled import unmodelled
from gridlane.io.tables.cells import Cells, Kind
from gridlane.io.tables.headings import Heading, name_key, names_an_input, parse_heading
from gridlane.io.tables.spelling import (
    MISSING,
    AmbiguousDates,
    Times,
    meant_as_number,
    spelled_number,
    spelled_times,
)
from gridlane.io.tables.times import LEAST_TICKS, SERIAL_DATES, counted_times
from gridlane.io.tables.units import Unit, factor, is_bare_price, split_cell, unit_named, unit_of

UNCALCULATED = "is a formula with no stored value; open the workbook in a spreadsheet and save it"
_POWERS = {"active power", "reactive power"}
_KIND_OF_MARK = {"": Kind.NUMBER, ".": Kind.POINT, ",": Kind.COMMA}
_KIND_OF_MARK |= {".?": Kind.POINT_OR_GROUP, ",?": Kind.COMMA_OR_GROUP}
_CLOCKS = re.compile("utc|gmt|gps|local|unix|epoch|excel|serial")
_LEAST_PERCENTAGE = 3
_LEAST_UNIX_SECONDS = 6e8
_FLAGS = dict.fromkeys(("1", "true", "on", "yes", "in", "closed"), True)
_FLAGS |= dict.fromkeys(("0", "false", "off", "no", "out", "open"), False)


class Table:
    """Made by `read_table`. Rows count from 0 among the rows of data.

    Where a method takes `*names`, it reads the first of them that a column has, ignoring case, blanks and
    punctuation. Every refusal is an `InputError` that names the file, line, column and value.
    """

    def __init__(self, source: str, cells: Cells, headings: list[str], rows: Ints, row_word: str) -> None:
        self.source = source
        self._cells, self._rows, self._row_word = cells, rows, row_word
        named = [
            (heading or f"column {index + 1}", index)
            for index, heading in enumerate(headings)
            if heading or cells.kinds[rows, index].any()
        ]
        self.columns = tuple(heading for heading, _ in named)
        """The headings as written; 'column 1' and so on where there is none."""
        self._read: set[str] = set()
        self._without_names: dict[str, Heading] = {}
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
                if is_bare_price(heading.unit, wanted):
                    heading = heading._replace(unit=None)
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

    def quantity(self, *names: str, missing: bool = False) -> Floats:
        """As `numbers`, from the column that `find_quantity` finds and in the unit of the first name."""
        return self._filled(self.find_quantity(*names) or self.column(*names), missing, _unit_in(names[0]))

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
        return self._parsed(heading).unit or self._first_cell_unit(heading)

    def set_meaning(self, heading: str, meaning: Heading) -> None:
        """For a heading that holds an element's name, in which there is no unit: 101_CT_1 is not in cents."""
        self._without_names[heading] = meaning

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
        """Trimmed text, with 12.0 and 12.00 as '12'. An empty cell is refused, or '' with `missing`."""
        index = self._index(*names)
        self._read.add(self.column(*names))
        texts = [self._cells.text(row, index) for row in self._rows]
        for row in np.flatnonzero(
            np.isin(self._rows, [r for r, c in self._cells.uncalculated if c == index])
        ):
            raise self.error(int(row), self.column(*names), UNCALCULATED)
        if not missing and "" in texts:
            raise self.error(texts.index(""), self.column(*names), "needs a value")
        # The apostrophe is the one that write_tables puts before what looks like a formula.
        return [re.sub(r"^(\d+)[.,]00?$|^'(?=[-=+@])", r"\1", text) for text in texts]

    def as_written(self, *names: str) -> list[str]:
        """For labels that no result depends on: nothing is refused, and a formula without a value is ''."""
        index = self._index(*names)
        unknown = self._cells.uncalculated
        return [
            "" if (row, index) in unknown else self._cells.text(row, index) for row in self._rows.tolist()
        ]

    def numbers(self, *names: str, missing: bool = False) -> Floats:
        """Finite numbers. An empty or n/a cell is refused, or NaN with `missing`."""
        return self._filled(self.column(*names), missing, None)

    def flags(self, *names: str) -> Bools:
        """From 1 and 0, true and false, on and off, and the like."""
        flags = [_FLAGS.get(text.casefold()) for text in self.text(*names)]
        if None in flags:
            raise self.error(flags.index(None), self.column(*names), "must be 1 or 0")
        return np.array(flags, bool)

    def integers(self, *names: str) -> Ints:
        values = self.numbers(*names)
        bad = (values != values.round()) | (abs(values) > 2**53)
        if bad.any():
            raise self.error(int(bad.argmax()), self.column(*names), "is not a whole number below 2^53")
        return values.astype(np.int64)

    def matrix(self, names: Sequence[str], *, missing: bool = False, unit: Unit | None = None) -> Floats:
        """These columns as `numbers` reads them, with shape (rows, columns).

        With `unit`, they are converted from the unit that a cell or else its heading states. Without it,
        each column is in its heading's unit. With `missing`, #N/A is a gap in a series too.
        """
        self._read.update(map(self.column, names))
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

    def times(self, *names: str, day_first: bool | None = None, missing: bool = False) -> Times:
        """datetime64[ns], from dates and times, spreadsheet serial numbers, Unix time or ticks of 100 ns.

        Times with an offset become UTC. Dates such as 01/02/2024 need `day_first` if no row settles it.
        With `missing`, a cell that is no time is NaT, unless most are.
        """
        name = self.column(*names)
        if self.is_numeric(name):
            times = counted_times(self._counts(name, missing), lambda: self.as_written(name))
        else:
            try:
                times = spelled_times(self.text(name, missing=missing), day_first)
            except AmbiguousDates as doubt:
                raise self.error(doubt.args[0], name, doubt.args[1]) from None
        if np.isnat(times).sum() > missing * len(times) / 2:
            raise self.error(int(np.isnat(times).argmax()), name, "is not a date or a time")
        return times

    def seconds(self, *names: str, missing: bool = False) -> Floats:
        """Seconds since the first time of a recording: from what `times` reads, or from a count.

        A count is in the unit that is stated, or else in seconds. With `missing`, a bad cell is NaN.
        """
        heading = self.column(*names)
        if self.is_numeric(heading):
            values = self._counts(heading, missing, unit_named("s") if self.unit(heading) else None)
            known = values[np.isfinite(values)]
            middle, step = np.median(known), np.median(abs(np.diff(known))) if len(known) > 1 else np.inf
            aside = parse_heading(heading).aside
            if aside and not _CLOCKS.search(aside) and not ("tick" in aside and middle >= LEAST_TICKS):
                raise self._misfit(heading, unit_named("s"))
            in_days = SERIAL_DATES.least <= middle < SERIAL_DATES.most and step < 1e-4
            if self.unit(heading) or (middle < _LEAST_UNIX_SECONDS and not in_days):
                return values - known[0]
        day_first = None
        with suppress(InputError):  # within one day, the order of day and month does not matter
            days = self.times(heading, day_first=True, missing=missing).astype("M8[D]")
            day_first = len(np.unique(days[~np.isnat(days)])) == 1 or None
        times = self.times(heading, day_first=day_first, missing=missing)
        return (times - times[~np.isnat(times)][0]) / np.timedelta64(1, "s")

    def refuse_unread(self, *harmless: str) -> None:
        """Call it last. A column that was not read is refused if it holds powers, prices, limits or states.

        `harmless` names, as for `find_quantity`, the columns that are known not to change the answer.
        """
        known = {parse_heading(name).name for name in harmless}
        for heading in dict.fromkeys(self.columns):
            if heading in self._read or parse_heading(heading).name in known:
                continue
            index = self._exact[heading][0]
            texts = {self._cells.text(row, index).casefold() for row in self._rows} - MISSING
            is_numeric = 2 * sum(map(meant_as_number, texts)) > len(texts)
            matters = names_an_input(heading, self._first_cell_unit(heading))
            if matters and texts and (is_numeric or texts <= _FLAGS.keys()):
                read = listed(map(repr, sorted(self._read, key=self.columns.index)), 12)
                unmodelled("columns", f"{self.source}: column {heading!r} is not read, only {read}")
            elif is_numeric:
                warn(f"{self.source}: column {heading!r} is not used")

    def _filled(self, heading: str, missing: bool, unit: Unit | None) -> Floats:
        """An empty cell may stand for a default. A look-up or a calculation that failed does not."""
        failed = [text.upper() in ("#N/A", "NAN") for text in self.as_written(heading)]
        if any(failed):
            raise self.error(failed.index(True), heading, "is the result of an error, not a number")
        return self.matrix([heading], missing=missing, unit=unit)[:, 0]

    def _counts(self, heading: str, missing: bool, unit: Unit | None = None) -> Floats:
        """With `missing`, NaN for text of any kind."""
        good = np.ones(len(self), bool)
        if missing:
            worded = np.flatnonzero(self._cells.kinds[self._rows, self._index(heading)] < Kind.NUMBER)
            texts = (self._cells.text(row, self._index(heading)) for row in self._rows[worded])
            good[worded] = [bool(spelled_number(text) or split_cell(text)) for text in texts]
        part = copy(self)
        part._rows = self._rows[good] if good.any() else self._rows
        values = np.full(len(self), np.nan)
        values[good] = part.matrix([heading], unit=unit)[:, 0]
        return values

    def _parsed(self, heading: str) -> Heading:
        return self._without_names.get(heading) or parse_heading(heading)

    def _misfit(self, heading: str, wanted: Unit) -> InputError:
        parsed = self._parsed(heading)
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
        headed = self._parsed(heading).unit
        first = next(iter(cells.values()), None)
        if wanted is None:  # per cent and money speak for themselves
            plain = first and {"share": unit_named("pu"), "money": first}.get(first.dimension)
            wanted = headed or plain or None
        scale = factor(headed, wanted) if headed and wanted and not is_bare_price(headed, wanted) else 1.0
        if scale is None:
            assert wanted is not None
            raise self._misfit(heading, wanted)
        if scale == 1 and not cells:
            return
        factors = np.full(len(values), scale)
        for row, stated in cells.items():
            if wanted is None:
                raise self.error(row, heading, "is not a finite number")
            if is_bare_price(stated, wanted):
                continue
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
        marks = {mark for mark in ".," if _KIND_OF_MARK[mark] in kinds} or self._marks_in_table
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


def _unit_in(name: str) -> Unit:
    return parse_heading(name).unit or unit_named("pu")


def _said(wanted: Unit) -> str:
    return "a plain number" if wanted.dimension == "share" else wanted.symbol
