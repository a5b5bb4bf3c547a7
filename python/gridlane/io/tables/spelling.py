"""Numbers and times as people and spreadsheets write them."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridlane.io.tables.units import split_cell

Times: TypeAlias = NDArray[np.datetime64]

MISSING = frozenset(["", "-", "nan", "na", "n/a", "#n/a", "null", "none"])

_FORMULA = re.compile(r"=|#[A-Z/0]{3,}[!?]")  # or what a spreadsheet shows where one fails
_SIGNED = re.compile(r"\((?P<bracketed>.*)\)|(?P<trailing>.*)-|-(?P<leading>.*)|\+?(?P<plain>.*)", re.DOTALL)
_UNGROUPED = re.compile(r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"([1-9]\d{0,2}([ ',.])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?", re.ASCII)
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)(?!\d),?(.*)", re.ASCII)
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?", re.ASCII)
_OFFSET = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d)")
_YEAR = re.compile(r"\d{4}|\d\d?[- ][A-Za-z]{3}[- ]\d\d")


def spelled_number(text: str) -> tuple[float, str] | None:
    """The value, and the decimal mark that the spelling proves: '.', ',' or ''.

    For a spelling such as 1,250 that may also mean 1250, the mark is followed by '?'.
    """
    text = unicodedata.normalize("NFKC", text).strip()
    signed = _SIGNED.fullmatch(text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-"))
    if signed is None or len(text) > 400:
        return None
    sign, size = 1 if signed.lastgroup == "plain" else -1, signed[signed.lastindex or 0]
    if grouped := _GROUPED.fullmatch(size):
        whole, group, mark, decimals = grouped.groups("")
        if not mark and group in ".," and whole.count(group) == 1:
            return sign * float(whole.replace(",", ".")), group + "?"
        return sign * float(f"{whole.replace(group, '')}.{decimals}"), mark or {".": ",", ",": "."}.get(
            group, ""
        )
    if _UNGROUPED.fullmatch(size):
        return sign * float(size.replace(",", ".")), "," if "," in size else "." * ("." in size)
    return None


def meant_as_number(text: str) -> bool:
    return spelled_number(text) is not None or split_cell(text) is not None or bool(_FORMULA.match(text))


class AmbiguousDates(Exception):
    """Its arguments are a row and the cause."""


def _year_first(texts: Sequence[str], day_first: bool | None) -> list[str]:
    dates = [_NUMERIC_DATE.fullmatch(text) for text in texts]
    found = [date for date in dates if date]
    if day_first is None and found:
        if any(int(date[1]) > 12 or int(date[3]) > 12 for date in found):
            day_first = any(int(date[1]) > 12 for date in found)
        elif found[0][2] == "." or all(int(date[1]) == int(date[3]) for date in found):
            day_first = True
        else:
            raise AmbiguousDates(0, "may be day/month or month/day; write dates as 2024-01-31")
    month, day = (3, 1) if day_first else (1, 3)

    def rewritten(date: re.Match[str]) -> str:
        if int(date[month]) > 12:
            return ""
        year = date[4] if len(date[4]) == 4 else ("19" if date[4] >= "69" else "20") + date[4]
        return f"{year}-{date[month]:0>2}-{date[day]:0>2}{date[5]}"

    return [rewritten(date) if date else text for date, text in zip(dates, texts, strict=True)]


def spelled_times(texts: Sequence[str], day_first: bool | None) -> Times:
    """NaT for what is no time. Times with an offset become UTC; a time of day falls on 1970-01-01."""
    import pandas as pd

    texts = [f"1970-01-01 {text}" if _TIME_OF_DAY.fullmatch(text) else text for text in texts]
    # A date without a year would be given this year, and a fraction after a comma would be cut short.
    texts = [
        re.sub(r"(:\d\d),(?=\d)", r"\1.", text) if len(text) < 60 and _YEAR.search(text) else ""
        for text in _year_first(texts, day_first)
    ]
    zoned = [_OFFSET.search(text) is not None for text in texts]
    if any(zoned) and (plain := [row for row, text in enumerate(texts) if text and not zoned[row]]):
        raise AmbiguousDates(plain[0], "has no time zone, though other rows have one")
    times = np.full(len(texts), np.datetime64("NaT", "ns"))
    for form in ("ISO8601", "mixed"):
        left = np.flatnonzero(np.isnat(times))
        with warnings.catch_warnings(action="ignore"):
            parsed = pd.to_datetime([texts[row] for row in left], format=form, utc=True, errors="coerce")
        in_range = (parsed.year > 1677) & (parsed.year < 2262)
        times[left[in_range]] = parsed[in_range].tz_localize(None).to_numpy("datetime64[ns]")
    return times
