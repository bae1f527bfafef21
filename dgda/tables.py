"""The one way in and out for CSV tables."""

from __future__ import annotations

import csv
import io
import logging
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from dgda.errors import InputError, InputIssue, listed, raise_if_any, refuse, suggest
from dgda.files import read_text

log = logging.getLogger(__name__)

_TRUTHS = dict.fromkeys(["true", "yes", "y", "t", "1", "1.0"], True) | dict.fromkeys(
    ["false", "no", "n", "f", "0", "0.0"], False
)
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234: a thousand, or just over one?
_FORMULA = re.compile(r"'*[=+\-@]")
_HEADER_SEARCH_ROWS = 20


@dataclass
class Table:
    """Rows of text. Reading a cell notes any problem in `issues` instead of raising."""

    path: Path
    delimiter: str
    columns: list[str]
    rows: list[Row] = field(default_factory=list)
    issues: list[InputIssue] = field(default_factory=list)

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The marks that the table's own numbers show to be decimal and not between thousands."""
        cells = (cell for row in self.rows for cell in row.cells.values())
        plain = [cell for cell in cells if _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(cell)]
        return {mark for mark in ".," if any(mark in cell for cell in plain)}


@dataclass
class Row:
    table: Table
    number_in_file: int
    cells: dict[str, str]

    def complain(self, column: str, problem: str, remedy: str, ids: Sequence[str] = ()) -> None:
        place = f"row {self.number_in_file}"
        self.table.issues.append(InputIssue(str(self.table.path), place, column, problem, remedy, tuple(ids)))

    def text(self, column: str, default: str | None = None) -> str:
        cell = self.cells.get(column, "")
        if not cell and default is None:
            self.complain(column, "is empty", "Fill it in.")
        if cell.startswith("'") and _FORMULA.match(cell):
            return cell[1:]
        return cell or default or ""

    def word(self, column: str, choices: Sequence[str], default: str | None = None) -> str:
        word = self.text(column, default).lower()
        if word and word not in choices:
            self.complain(column, f'"{word}" is not known', f"Write one of: {', '.join(choices)}.")
        return word

    def truth(self, column: str, default: bool) -> bool:
        word = self.text(column, "").lower()
        if word and word not in _TRUTHS:
            self.complain(column, f'"{word}" is neither true nor false', "Write true or false.")
        return _TRUTHS.get(word, default)

    def number(self, column: str, low: float = -math.inf, high: float = math.inf) -> float:
        cell = self.text(column)
        return self.parse(column, cell, low, high) if cell else math.nan

    def optional(self, column: str, low: float = -math.inf, high: float = math.inf) -> float | None:
        return self.number(column, low, high) if self.cells.get(column) else None

    def parse(self, column: str, cell: str, low: float, high: float) -> float:
        """The number in `cell`, or NaN after a complaint."""
        cell = cell.replace("\N{MINUS SIGN}", "-")
        if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
            self.complain(column, f'"{cell}" is not a number', "Write a plain number, without a unit.")
        elif _GROUPED.fullmatch(cell) and self._may_be_thousands(cell):
            whole, decimal = re.sub("[.,]", "", cell), cell + "0"
            self.complain(column, f'"{cell}" could be thousands or decimals', f"Write {whole} or {decimal}.")
        elif not low <= value <= high:
            allowed = f"from {low:g} to {high:g}" if high < math.inf else f"of {low:g} or more"
            self.complain(column, f"{cell} is out of range", f"Write a number {allowed}.")
        else:
            return value
        return math.nan

    def _may_be_thousands(self, cell: str) -> bool:
        if "," in cell:
            return self.table.decimal_marks != {","}
        if self.table.delimiter == ";":  # the delimiter of countries that write 1.234 for a thousand
            return self.table.decimal_marks != {"."}
        return self.table.delimiter != "," and "," in self.table.decimal_marks


def _column_name(header: str) -> str:
    """Headers ignore case and spaces, except in an id after a colon."""
    name, colon, owner = header.partition(":")
    return re.sub(r"[\s-]+", "_", name.strip().lower()) + colon + owner.strip()


def _records(path: Path, text: str, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise refuse(path, f"row {reader.line_num} is not CSV ({error})", "Check its quotes.") from None


def _find_header(path: Path, text: str, known: Collection[str]) -> tuple[str, int, list[str]]:
    """The delimiter and row that name the most known columns; a title may stand above."""
    best, found = 0, None
    for delimiter in ",;\t":
        for _, (number, cells) in zip(range(_HEADER_SEARCH_ROWS), _records(path, text, delimiter), strict=False):
            names = [_column_name(cell) for cell in cells]
            if (score := len(set(names) & set(known))) > best:
                best, found = score, (delimiter, number, names)
    if found is None:
        raise refuse(path, "has no header row", f"Name its columns, from: {', '.join(known)}.")
    return found


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), prefixes: tuple[str, ...] = ()
) -> Table:
    """Read a CSV file. Columns that begin with one of `prefixes` count as known."""
    text, known = read_text(path), [*required, *optional]
    delimiter, header_row, columns = _find_header(path, text, known)
    unknown = [name for name in columns if name and name not in known and not name.startswith(prefixes)]
    issues = [
        InputIssue(str(path), "header", name, "this column is missing", _missing_remedy(name, unknown))
        for name in required
        if name not in columns
    ] + [
        InputIssue(str(path), "header", name, "this column appears twice", "Remove one.")
        for name, count in Counter(columns).items()
        if count > 1 and name and name not in unknown
    ]
    raise_if_any(issues)
    if unknown:
        hint = suggest(unknown[0], set(optional) - set(columns), "")
        log.warning("%s: these columns are not used: %s. %s", path, listed(unknown), hint)
    table = Table(path, delimiter, columns)
    for number, cells in _records(path, text, delimiter):
        if number > header_row:
            row = Row(table, number, dict(zip(columns, cells, strict=False)))
            table.rows.append(row)
            if any(cells[len(columns) :]):
                row.complain("", "has more cells than the header", "Put quotes round cells that hold a comma.")
    if table.issues:
        raise InputError(table.issues)
    return table


def _missing_remedy(name: str, unknown: Sequence[str]) -> str:
    return f"Add it, or rename one of: {listed(unknown)}." if unknown else "Add it."


def as_text(text: str) -> str:
    """Keep a spreadsheet from running `text` as a formula; reading removes the apostrophe."""
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    return as_text(value) if isinstance(value, str) else str(value)


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(value) for value in row] for row in rows)
