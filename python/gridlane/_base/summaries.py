"""Rows that sum up a table or remark on it, and so are no data."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gridlane._base.arguments import floats
from gridlane._base.errors import listed, warn
from gridlane._base.types import Bools, Floats

_WORDS = {
    "total": "total totals totaal totale totalt totales sum sums subtotal summe gesamt gesamtsumme insgesamt "
    "zwischensumme somme suma soma somma summa razem celkem toplam итого всего сумма "
    "合计 总计 合計 總計 小计 합계",
    "whole": "all overall alle ensemble \N{GREEK SMALL LETTER SIGMA}",
    "mean": "average averages avg mean mittel mittelwert durchschnitt moyenne media média promedio "
    "gemiddelde gemiddeld medel średnia průměr ortalama среднее 平均 平均值 평균 ø",
    "median": "median médiane mediana",
    "minimum": "min minimum minimo mínimo lowest мин минимум 最小 最小值",
    "maximum": "max maximum massimo máximo highest peak макс максимум 最大 最大值",
    "deviation": "std stdev stddev sd deviation standardabweichung variance",
    "count": "count anzahl",
}
_STATISTIC_OF = {word: statistic for statistic, words in _WORDS.items() for word in words.split()}
_FORMULAS: dict[str, list[Any]] = {
    "total": [np.nansum],
    "whole": [np.nansum, np.nanmean],
    "mean": [np.nanmean],
    "median": [np.nanmedian],
    "minimum": [np.nanmin],
    "maximum": [np.nanmax],
    "deviation": [np.nanstd, lambda rows, axis: np.nanstd(rows, axis, ddof=1)],
    "count": [lambda rows, axis: np.isfinite(rows).sum(axis)],
}
_REMARK = re.compile(r"(?i)[*#]|(?:notes?|sources?|remarks?|quelle|hinweis|end of)\b")
_TIME_OR_NUMBER = re.compile(
    r"[-+]?\d[\d\W]*(?:[tT][\d\W]*)?(?:[zZhH]|[aApP][mM]|UTC)?|\d\d?[- ][A-Za-z]{3}.*\d"
)
_MOST_CANDIDATES = 1000


def statistic_named(label: str) -> tuple[str | None, bool]:
    """The statistic that a word of the label names, and whether the label says nothing else."""
    words = re.findall(r"[^\W\d_]+", unicodedata.normalize("NFKC", label).casefold())
    named = [_STATISTIC_OF[word] for word in words if word in _STATISTIC_OF]
    alone = len(named) == len([word for word in words if word != "grand"]) and not re.search(r"\d", label)
    return (named[-1] if named else None), alone


def rows_of_data(
    where: str,
    places: Any,
    labels: Sequence[str],
    values: Floats,
    known: Mapping[int, str] | None = None,
    described: Callable[[int], bool] = lambda _: False,
) -> Bools:
    """Which rows are data. Each of the others gets a warning that begins with `where` and its place."""
    left_out, doubted = _summary_rows(labels, values, described)
    left_out |= known or {}
    kept = np.ones(len(labels), bool)
    if len(left_out) == len(labels):
        return kept
    for reason in dict.fromkeys(left_out.values()):
        rows = sorted(row for row in left_out if left_out[row] == reason)
        warn(f"{where} {listed(places[row] for row in rows)} is {reason}, and is left out")
        kept[rows] = False
    for row, reason in doubted.items():
        warn(f"{where} {places[row]} {reason}, so it is read as data")
    return kept


def without_summary_rows(name: str, table: Any) -> Any:
    """A DataFrame or a Series without the rows, such as `table.loc["Total"]`, that sum up the others."""
    if table.index.dtype.kind != "O" or len(table) < 2:
        return table
    labels = [label if isinstance(label, str) else "0" for label in table.index]
    if not any(statistic_named(label)[0] for label in labels if not label[:1].isdecimal()):
        return table
    values = floats(name, table).reshape(len(table), -1)
    return table[rows_of_data(f"{name}: row", range(len(table)), labels, values)]


def _summary_rows(
    labels: Sequence[str], values: Floats, described: Callable[[int], bool]
) -> tuple[dict[int, str], dict[int, str]]:
    """The rows that are no data, and those that are kept although they look so; each with the reason.

    `labels` has each row's first cell, and `values` its numbers, with NaN for the rest. A label alone
    proves little, as a scenario may be called Peak and a firm Total. It also takes numbers that are that
    statistic of the other rows, or other labels that are all times or numbers. A row that is `described`
    has further words, as data has.
    """
    worded = [row for row, label in enumerate(labels) if not _TIME_OR_NUMBER.fullmatch(label)]
    counted = len(labels) - len(worded)
    among_numbers = counted >= max(len(worded) - sum(bool(statistic_named(labels[r])[0]) for r in worded), 1)
    named = {row: found for row in worded if (found := statistic_named(labels[row]))[0]}
    if len(named) > _MOST_CANDIDATES and not among_numbers:
        return {}, {}
    last = len(labels) - 1
    data = np.ones(len(labels), bool)
    data[list(named)] = False
    left_out: dict[int, str] = {}
    doubted: dict[int, str] = {}
    while last > 0 and last in worded[-20:] and np.isnan(values[last]).all() and last not in named:
        if not (_REMARK.match(labels[last]) or (among_numbers and re.match(r"[^\W\d]\S* ", labels[last]))):
            break
        left_out[last], data[last], last = "a remark", False, last - 1
    foot = int(np.flatnonzero(data).max(initial=-1))
    for row, (statistic, alone) in named.items():
        assert statistic is not None
        agrees = _agrees(values, row, data, statistic)
        out_of_place = among_numbers or (statistic == "total" and alone and row > foot)
        if agrees or (out_of_place and not described(row)):
            left_out[row] = "a row of totals" if statistic == "total" else f"a summary row ({labels[row]!r})"
            continue
        if statistic in ("total", "mean") and alone and data.sum() > 2:
            doubted[row] = f"is called {labels[row]!r}, but is not the {statistic} of the other rows"
        data[row] = True
    # A last row without a label, or with one in another language.
    if foot in worded[-20:] and (among_numbers or (not labels[foot] and all(labels[:foot]))):
        data[foot] = False
        varied = data.sum() > 2 and not np.array_equal(values[foot], values[foot - 1], equal_nan=True)
        statistic = "whole" if labels[foot] and varied else "total"
        if not described(foot) and _agrees(values, foot, data, statistic):
            left_out[foot] = "a summary of the rows above"
    return left_out, doubted


def _agrees(values: Floats, row: int, data: Bools, statistic: str) -> bool:
    """Whether most of the row's numbers are the statistic of all data, or of the block above it, rounded."""
    own = values[row]
    given = np.isfinite(own)
    above = np.flatnonzero(data[:row])
    gaps = np.flatnonzero(np.diff(above) > 1)
    block = above[gaps[-1] + 1 :] if len(gaps) else above
    exact = statistic in ("minimum", "maximum", "count")
    whole = (own == own.round()) & (abs(own) >= 10)
    allowance = 1e-9 * abs(own) if exact else np.maximum(_half_digit(own), 0.5 * whole)
    for rows in (block, np.flatnonzero(data)):
        for formula in _FORMULAS[statistic] if len(rows) > 1 and given.any() else ():
            with warnings.catch_warnings(action="ignore"):  # of columns without a number
                close = abs(formula(values[rows], axis=0) - own) <= allowance
            if close[given].all() if exact else 2 * close[given].sum() > given.sum():
                return True
    return False


def _half_digit(values: Floats) -> Floats:
    """Half of the last decimal place that each number shows, up to 5 % of the number."""
    places = sum((values.round(digits) != values).astype(int) for digits in range(7))
    return np.minimum(0.5001 * 10.0 ** -np.asarray(places), 0.05 * abs(values)) + 1e-9 * abs(values)
