"""Read named columns of numbers from a DataFrame, a CSV file or an Excel workbook."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_ctg.errors import ModelError, listing

Rows = list[list[Any]]
_MINUS = str.maketrans({"\u2212": "-", "\u2013": "-"})


def read_columns(table: Any, names: Sequence[str]) -> np.ndarray:
    """One column per name. Letter case, empty rows and anything above the header do not matter."""
    is_frame = hasattr(table, "columns")
    label = "The table" if is_frame else f"'{table}'"
    try:
        if is_frame:
            cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
            readings = {"": [list(table.columns), *cells]}
        else:
            readings = _readings(Path(table).read_bytes())
        return _numbers(readings, names)
    except ModelError as error:
        raise ModelError(f"{label} cannot be used. {error}") from None


def _readings(content: bytes) -> dict[str, Rows]:
    """Each way to see the file as rows: by sheet, or by separator."""
    if not content.strip():
        raise ModelError("It is empty.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("It is an old or protected Excel file. Save it as .xlsx or as CSV.")
    try:
        if content.startswith(b"PK\x03\x04"):
            import openpyxl

            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
            return {f"sheet {s.title}": [list(row) for row in s.values] for s in book.worksheets}
        text = _decode(content).rstrip("\x1a")
        return {
            separator: list(
                csv.reader(io.StringIO(text, ""), delimiter=separator, skipinitialspace=True)
            )
            for separator in ",;\t|"
        }
    except Exception as error:  # openpyxl has many ways to refuse a damaged workbook
        raise ModelError(f"It is not a readable CSV or .xlsx file ({error}).") from error


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        is_little = content[1::2].count(0) > content[::2].count(0)
        return content.decode("utf-16-le" if is_little else "utf-16-be")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _plain(cell: Any) -> str:
    text = "" if cell is None else unicodedata.normalize("NFKC", str(cell))
    return " ".join(re.sub("[\ufeff\u200b]", "", text).split())


def _matches(row: list[Any], name: str, names: Sequence[str]) -> list[int]:
    """Where a name stands in a row. Case counts only if two names differ in nothing else."""
    has_twin = sum(other.casefold() == name.casefold() for other in names) > 1

    def key(cell: Any) -> str:
        text = re.sub(r"[ _]", "", _plain(cell).removeprefix("'"))
        return text if has_twin else text.casefold()

    found = [i for i, cell in enumerate(row) if key(cell) == key(name)]
    exact = [i for i in found if _plain(row[i]) == name]
    return exact if len(exact) == 1 and name != name.casefold() else found


def _numbers(readings: dict[str, Rows], names: Sequence[str]) -> np.ndarray:
    headers, closest = {}, list(names)
    for way, rows in readings.items():
        for number, row in enumerate(rows[:200]):
            missing = [name for name in names if not _matches(row, name, names)]
            closest = min(closest, missing, key=len)
            if not missing:
                headers[way] = number
                break
    if not headers:
        raise ModelError(f"No row names the column {listing(closest)}. Add it to the header.")
    way, first = next(iter(headers.items()))
    if len(headers) > 1 and way.startswith("sheet"):
        raise ModelError(f"The columns are in {listing(headers)}. Keep them in one sheet only.")
    header, columns = readings[way][first], []
    for name in names:
        if len(found := _matches(header, name, names)) > 1:
            raise ModelError(f"{len(found)} columns are called '{name}'. Rename all but one.")
        columns += found

    cells: dict[tuple[int, str], Any] = {}
    for number, row in enumerate(readings[way][first + 1 :], first + 2):
        if not any(map(_plain, row)) or row == header:
            continue
        if any(map(_plain, row[len(header) :])):
            raise ModelError(
                f"Row {number} has more cells than the header, as when commas both part the "
                "columns and mark decimals. Save it with semicolons between the columns."
            )
        padded = row + [None] * len(header)
        cells |= {(number, name): padded[column] for name, column in zip(names, columns)}
    if not cells:
        raise ModelError("It has no rows below its header.")
    texts = {
        place: _plain(cell).translate(_MINUS)
        for place, cell in cells.items()
        if isinstance(cell, str)
    }
    decimal = _decimal_mark(list(texts.values()), way)
    values = [_number(texts.get(place, cell), decimal, place) for place, cell in cells.items()]
    return np.reshape(values, (-1, len(names)))


def _is_grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", text) is not None


def _decimal_mark(texts: list[str], separator: str) -> str:
    """A point or a comma, from the cells in which it cannot be a thousands mark."""
    numeric = [text for text in texts if re.fullmatch(r"[-+]?[\d., ]+([eE][-+]?\d+)?", text)]
    marked = [(text, re.findall("[.,]", text)) for text in numeric if re.search("[.,]", text)]
    sure = {marks[-1]: text for text, marks in marked if not _is_grouped(text, marks[-1])}
    unsure = {marks[-1]: text for text, marks in marked if _is_grouped(text, marks[-1])}
    if not sure and (set(unsure) <= {"."} or (separator == ";" and "." not in unsure)):
        return next(iter(unsure), ".")
    if len(sure) == 1:
        (mark,) = sure
        if set(unsure) <= {mark} or any(len(set(marks)) == 2 for _, marks in marked):
            return mark
    raise ModelError(
        f"In {listing((unsure | sure).values())} it is not clear whether the mark is for decimals "
        "or for thousands. Use one decimal mark throughout, and no thousands mark."
    )


def _number(cell: Any, decimal: str, place: tuple[int, str]) -> float:
    value = np.nan
    if isinstance(cell, str):
        whole, mark, fraction = cell.removeprefix("'").partition(decimal)
        for thousands in {".", ",", " ", "'"} - {decimal}:
            whole = whole.replace(thousands, "") if _is_grouped(whole, thousands) else whole
        if re.fullmatch(
            r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text := whole + "." * len(mark) + fraction
        ):
            value = float(text)
    elif isinstance(cell, Real) and not isinstance(cell, bool):
        value = float(cell)
    if not np.isfinite(value):
        found = f"holds '{cell}'" if _plain(cell) else "is empty"
        raise ModelError(
            f"Row {place[0]} of column '{place[1]}' {found}. Put a finite number there, or "
            "delete the row."
        )
    return value
