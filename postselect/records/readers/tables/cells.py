"""Delimited text as a grid of cells, in whatever encoding, delimiter and decimal mark it comes."""

import codecs
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ROWS_AT_ONCE, _PROBES = 8192, 60
_WITH_COMMA, _WITH_POINT = (
    re.compile(r"[-+−]?\d[\d. ]*,\d+(e[-+]?\d+)?", re.I),
    re.compile(r"[-+−]?[\d,]*\.\d+(e[-+]?\d+)?", re.I),
)
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "\xa0": None, "\u202f": None, "\u200b": None, "\ufeff": None, "'": None, "∞": "inf"}
)
#: The cells that hold text, by row and column.
Texts = dict[tuple[int, int], str]


def decoded(data: bytes) -> str:
    """Numbers are the same in all legacy code pages, so one of those serves for all."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if (
        encoding is None
        and (zeros := [data[start:400:2].count(0) for start in (0, 1)])
        and max(zeros) > len(data[:400]) / 4
    ):
        encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    if encoding is None:
        with suppress(UnicodeDecodeError):
            return data.decode("utf-8-sig")
    return data.decode(encoding or "cp1252", "replace")


@dataclass(frozen=True)
class Grid:
    """Without its empty rows and columns."""

    #: Meaningless where a cell holds no number.
    numbers: Array
    #: Whether a cell holds a number, which may be written as NaN.
    numeric: Array
    texts: Texts
    #: The line of the file that each row is, and the field that each column is, both from 1.
    lines: Array
    fields: Array
    turned: bool = False

    @classmethod
    def of(cls, text: str, decimal: str | None) -> Self:
        lines = lines_of(text)
        return cls.trimmed(*parsed(lines, *dialect(lines, decimal)))

    @classmethod
    def trimmed(cls, numbers: Array, numeric: Array, texts: Texts) -> Self:
        """From all the rows and columns of a file, with the empty ones."""
        rows, columns = np.asarray(numeric.any(1)), np.asarray(numeric.any(0))
        places = np.array(list(texts), int).reshape(-1, 2).T
        rows[places[0]], columns[places[1]] = True, True
        lines, fields = np.flatnonzero(rows).astype(np.int32), np.flatnonzero(columns)
        moved = zip(
            np.searchsorted(lines, places[0]).tolist(), np.searchsorted(fields, places[1]).tolist(), strict=True
        )
        if len(fields) < len(columns):
            numbers, numeric = numbers[:, columns], numeric[:, columns]
        if len(lines) < len(rows):
            for array in (numbers, numeric):  # In place, since they may be large.
                for column in array.T:
                    column[: len(lines)] = column[rows]
        texts = dict(zip(moved, texts.values(), strict=True))
        return cls(numbers[: len(lines)], numeric[: len(lines)], texts, lines + 1, fields + 1)

    def transposed(self) -> Self:
        texts = {(column, row): text for (row, column), text in self.texts.items()}
        return type(self)(self.numbers.T, self.numeric.T, texts, self.fields, self.lines, not self.turned)

    def cell(self, row: int, column: int) -> str:
        if not 0 <= row < len(self.lines) or column >= len(self.fields):
            return ""
        return f"{self.numbers[row, column]:.15g}" if self.numeric[row, column] else self.texts.get((row, column), "")

    def place(self, row: int, column: int) -> str:
        line, field = (self.fields[column], self.lines[row]) if self.turned else (self.lines[row], self.fields[column])
        return f"line {line}, field {field}"


def lines_of(text: str) -> list[str]:
    return re.split(r"\r\r?\n|[\r\n]", text.rstrip("\x1a\0"))


def parsed(lines: Sequence[str], delimiter: str, decimal: str) -> tuple[Array, Array, Texts]:
    """The numbers, which cells hold them, and the texts."""
    texts: Texts = {}
    starts = [0, *range(64, len(lines), _ROWS_AT_ONCE)]
    blocks = [
        _block(_split(lines[start:stop], delimiter), decimal, start, texts)
        for start, stop in itertools.pairwise([*starts, len(lines)])
    ]
    shape = len(lines), max(values.shape[1] for values, _ in blocks)
    numbers, numeric = np.full(shape, np.nan, order="F"), np.zeros(shape, bool, order="F")
    for start, (values, marks) in zip(starts, blocks, strict=True):
        part = np.s_[start : start + len(values), : values.shape[1]]
        numbers[part], numeric[part] = values, marks
    return numbers, numeric, texts


def _split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """Line by line, so that a stray quotation mark swallows nothing."""
    if delimiter == " ":
        return [line.replace('"', "").split() if re.match(r'\s*"?[-+−.\d]', line) else _words(line) for line in lines]
    return [
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        if '"' in line
        else line.split(delimiter)
        for line in lines
    ]


def _words(line: str) -> list[str]:
    """A unit in brackets stays with the name before it."""
    pattern = r'"[^"]*"|[^\s(\[]\S*(?: [(\[][^)\]]*[)\]])?|\S+'
    return [word.strip('"') for word in re.findall(pattern, line.lstrip("#% "))]


def dialect(lines: list[str], decimal: str | None) -> tuple[str, str]:
    """The delimiter and the decimal mark, judged by lines from the later part of the file, which hold data."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    delimiter = declared[1] if declared else None
    filled = [line for line in lines if re.search(r"\d", line)]
    if not filled:
        raise InputError("It is in none of the formats that postselect reads, and as text it holds no numbers.")
    if max(map(len, filled)) > 20 * len(filled[len(filled) // 2]):  # A few long rows below some settings.
        filled = [line for line in filled if len(line) > max(map(len, filled[-200:])) / 20]
    later = filled[len(filled) // 2 :]
    probes = [line[:2000].strip(" ") for line in later[:: max(1, len(later) // _PROBES)]]

    def usual(test: Iterable[object]) -> bool:
        return 2 * sum(map(bool, test)) > len(probes)

    def all_with_commas(line: str) -> bool:
        return all(re.fullmatch(r"[-+−]?\d+(,\d+)?(e[-+]?\d+)?", word, re.I) for word in line.split())

    delimiter = delimiter or next((mark for mark in "\t;|" if usual(mark in line for line in probes)), None)
    if delimiter is None and usual("," in line for line in probes):
        several = usual(len(line.split()) > 1 for line in probes)
        if all(map(all_with_commas, probes)) and (several or _one_column(lines, probes, decimal)):
            return (" " if several else ";"), ","
        delimiter = ","
    delimiter = delimiter or (" " if usual(len(line.split()) > 1 for line in probes) else ",")
    cells = [cell.strip() for row in _split(probes, delimiter) for cell in row]
    commas, points = (sum(bool(pattern.fullmatch(cell)) for cell in cells) for pattern in (_WITH_COMMA, _WITH_POINT))
    return delimiter, decimal or ("," if commas > points else ".")


def _one_column(lines: list[str], probes: list[str], decimal: str | None) -> bool:
    """Whether lines such as 0,25 are one number each, and not two whole ones."""
    if decimal is not None:
        return decimal == ","
    if any(re.search(r",0\d|e|^-0,", line, re.I) for line in probes) or not all("," in line for line in probes):
        return True
    header = list(itertools.takewhile(lambda line: not re.fullmatch(r"\s*[-+−]?[\d,]+\s*", line), lines))
    if names := [line for line in header if line.strip()]:
        return "," not in names[-1]
    raise InputError(
        f"A line such as {probes[0]!r} may be one number or two. Give --decimal , or --decimal . for that."
    )


def _block(rows: list[list[str]], decimal: str, start: int, texts: Texts) -> tuple[Array, Array]:
    width = max(map(len, rows), default=0)
    numbers, numeric = np.full((len(rows), width), np.nan), np.zeros((len(rows), width), bool)
    columns = itertools.zip_longest(*rows, fillvalue="")
    for column, cells in enumerate(columns):
        if not any(cells):
            continue
        try:
            if "_" in (joined := "\n".join(cells)) or (decimal == "," and "." in joined):
                raise ValueError
            numbers[:, column] = joined.replace(",", ".").split("\n") if decimal == "," else cells
            numeric[:, column] = True
        except ValueError:
            for row, cell in enumerate(cells):
                if cell and (value := number_in(cell, decimal)) is not None:
                    numbers[row, column], numeric[row, column] = value, True
                elif text := cell.strip().strip("\ufeff\u200b\0"):
                    texts[start + row, column] = text
    return numbers, numeric


def number_in(cell: str, decimal: str) -> float | None:
    """The other mark may group thousands.

    >>> number_in("−1.234,5", ","), number_in("1,234.5", "."), number_in("1,5", "."), number_in("1.5e-3", ",")
    (-1234.5, 1234.5, None, 0.0015)
    """
    text, other = (
        unicodedata.normalize("NFKC", cell.translate(_SPELLINGS)).strip().lstrip("=").strip('"'),
        ",."[decimal == ","],
    )
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other} ]\d{{3}})+([{decimal}]\d*)?", text):
        text = text.replace(other, "").replace(" ", "")
    try:
        return None if "_" in text else float(text.replace(decimal, "."))
    except ValueError:
        return None
