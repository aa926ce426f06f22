"""Read named columns of numbers from a DataFrame, a CSV file or an Excel workbook."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyomo_ctg.errors import ModelError, listing
from pyomo_ctg.naming import is_pandas

if TYPE_CHECKING:
    import pandas as pd

Rows = list[list[object]]
_HEADER_ROWS = 200  # among which the header is looked for
_NUMBER = re.compile(r"[-+]?[\d., ]+([eE][-+]?\d+)?")
_GAP = re.compile(r"|-+|#?n/?a|nan|null|none|#[a-z/0]+[!?]", re.IGNORECASE)
_MINUS = str.maketrans({"\u2212": "-", "\u2013": "-"})
Table: TypeAlias = "pd.DataFrame | Mapping[str, ArrayLike] | str | os.PathLike"


def read_columns(table: Table, names: Sequence[str]) -> np.ndarray:
    """One column per name. Letter case, empty rows and anything above the header do not matter."""
    path = Path(table) if isinstance(table, str | os.PathLike) else None
    label = "The table" if path is None else f"'{table}'"
    try:
        readings = {"": _rows_of(table, names)} if path is None else _readings(path.read_bytes())
        way, first = _header(readings, names)
        return _cells(readings[way], way, first, names)[0]
    except ModelError as error:
        raise ModelError(f"{label} cannot be used. {error}") from None


def read_series(
    path: str | os.PathLike, is_wanted: Callable[[str], bool]
) -> tuple[list[object] | None, np.ndarray, list[list[object]]]:
    """The names and the numbers of some columns, with NaN for gaps, and the cells of the others.

    If no header has a name that ``is_wanted``, they are all the columns of numbers.
    """
    try:
        readings = _readings(Path(path).read_bytes())
        names, has_header = _series_names(readings, is_wanted)
        way, first = _header(readings, names)
        values, rows = _cells(readings[way], way, first, names, gaps=True)
    except ModelError as error:
        raise ModelError(f"'{path}' cannot be used. {error}") from None
    header = readings[way][first]
    others = [i for i, name in enumerate(header) if _plain(name) not in names]
    cells = [[(row[i] or None) if i < len(row) else None for row in rows] for i in others]
    return [*names] if has_header else None, values, cells


def _series_names(
    readings: dict[str, Rows], is_wanted: Callable[[str], bool]
) -> tuple[list[str], bool]:
    """With whether they are the file's own. A file without a header is given one."""
    named = (
        [_plain(cell) for cell in _uncommented(row) if _is_word(cell) and is_wanted(_plain(cell))]
        for rows in readings.values()
        for row in rows[:_HEADER_ROWS]
    )
    # Under a wrong separator, a name has its neighbours' marks about it.
    if names := max(named, key=lambda own: (len(own), -len("".join(own))), default=[]):
        return names, True

    def numeric(row: list[object]) -> list[int]:
        return [i for i, cell in enumerate(row) if not _is_word(cell) and _plain(cell)]

    # A comma may be a decimal mark, and a space may stand within a date.
    ways = sorted(readings, key=lambda own: (own == " ", own == ","))
    way = max(ways, key=lambda own: _is_split(readings[own]))
    rows = readings[way]
    first = next((i for i, row in enumerate(rows) if numeric(row) and not _is_comment(row)), None)
    if first is None:
        raise ModelError("It has no column of numbers.")
    counted = [_plain(rows[first][i]) for i in numeric(rows[first])]
    if not first and counted == [*map(str, range(len(counted)))] and not _all_whole(rows):
        del rows[0]  # pandas numbers the columns that have no names
    columns = sorted({i for row in rows[first:][:_HEADER_ROWS] for i in numeric(row)})
    above = _uncommented(rows[first - 1]) if first else []
    has_header = len(above) == len(rows[first]) and any(map(_plain, above))
    if has_header:
        names = [_plain(above[i]) for i in columns if _plain(above[i])]
    else:
        rows.insert(first, [f"column {i + 1}" for i in range(len(rows[first]))])
        names = [f"column {i + 1}" for i in columns]
    readings.clear()
    readings[way] = rows
    return names, has_header


def _is_split(rows: Rows) -> bool:
    """Whether its last rows have several cells, and all as many."""
    widths = {len(row) for row in rows[-_HEADER_ROWS:] if row and not _is_comment(row)}
    return len(widths) == 1 and widths.pop() > 1


def _all_whole(rows: Rows) -> bool:
    return all(
        _is_word(cell) or not re.search("[.,]", _plain(cell)) for row in rows for cell in row
    )


def _is_word(cell: object) -> bool:
    """Anything but a number or a gap."""
    text = _plain(cell).translate(_MINUS)
    is_number = _NUMBER.fullmatch(text) and not re.search(r"\d[.]\d\d?[.]\d", text)
    return not (is_number or _GAP.fullmatch(text))


def _rows_of(table: Table, names: Sequence[str]) -> Rows:
    """The header and the cells of a pandas object, with any named index among the columns."""
    import pandas as pd

    if not (isinstance(table, Mapping) or is_pandas(table)):
        raise ModelError(f"It is a {type(table).__name__}. Pass a DataFrame, or a file's path.")
    frame = pd.DataFrame(table)
    for level in frame.index.names:
        is_asked = any(
            _matches([level], name, names)
            for name in names
            if not _matches(list(frame.columns), name, names)
        )
        if level is not None and is_asked:
            frame = frame.reset_index(level)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return [list(frame.columns), *cells]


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
        readings: dict[str, Rows] = {}
        for separator in ",;\t|":
            rows = csv.reader(io.StringIO(text, ""), delimiter=separator, skipinitialspace=True)
            readings[separator] = [[*row] for row in rows]
        # As NumPy's savetxt writes it.
        readings[" "] = [[*re.sub(r"^#\s+", "#", line).split()] for line in text.splitlines()]
        return readings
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


def _plain(cell: object) -> str:
    text = "" if cell is None else unicodedata.normalize("NFKC", str(cell))
    return " ".join(re.sub("[\ufeff\u200b]", "", text).split())


def _matches(row: list[object], name: str, names: Sequence[str]) -> list[int]:
    """Where a name stands in a row. Case counts only if two names differ in nothing else."""
    has_twin = sum(other.casefold() == name.casefold() for other in names) > 1

    def key(cell: object) -> str:
        text = re.sub(r"[ _]", "", _plain(cell).removeprefix("'"))
        return text if has_twin else text.casefold()

    found = [i for i, cell in enumerate(row) if key(cell) == key(name)]
    exact = [i for i in found if _plain(row[i]) == name]
    return exact if len(exact) == 1 and name != name.casefold() else found


def _is_comment(row: list[object]) -> bool:
    # A spreadsheet's error, such as #N/A, is not a comment.
    return bool(row) and re.match(r"#(?![A-Z/0]+[!?]|N/A|#+$)", _plain(row[0])) is not None


def _uncommented(row: list[object]) -> list[object]:
    return [_plain(row[0]).lstrip("# "), *row[1:]] if _is_comment(row) else row


def _starts_table(rows: Rows, width: int) -> bool:
    return len(next((row for row in rows if row and not _is_comment(row)), [])) == width


def _refuse_open_quote(rows: Rows, separator: str, width: int) -> None:
    """A quotation mark that is never closed makes the rows below it part of one cell."""
    for number, row in enumerate(rows if len(separator) == 1 else (), 1):
        for line in (line for cell in row for line in str(cell).splitlines()[1:]):
            cells = line.split(separator)
            if (
                len(cells) >= width
                and sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in cells) >= width
            ):
                raise ModelError(
                    f"Row {number} opens a quotation mark that takes in the rows below it. Close "
                    "the quote, or delete it."
                )


def _header(readings: dict[str, Rows], names: Sequence[str]) -> tuple[str, int]:
    """The reading, and its row, in which all the names stand."""
    headers, closest = dict[str, int](), list(names)
    for may_be_comment in (False, True):
        for way, rows in {} if headers else readings.items():
            for number, row in enumerate(rows[:_HEADER_ROWS]):
                row = _uncommented(row) if may_be_comment else row
                missing = [name for name in names if not _matches(row, name, names)]
                closest = min(closest, missing, key=len)
                if not missing and (way != " " or _starts_table(rows[number + 1 :], len(row))):
                    headers[way], rows[number] = number, row
                    break
    if not headers:
        for way, rows in readings.items():
            _refuse_open_quote(rows, way, len(names))
        raise ModelError(
            f"No row names the column {listing(closest or names)}. Add it to the header."
        )
    way, first = next(iter(headers.items()))
    if len(headers) > 1 and way.startswith("sheet"):
        raise ModelError(f"The columns are in {listing(headers)}. Keep them in one sheet only.")
    return way, first


def _cells(
    rows: Rows, way: str, first: int, names: Sequence[str], *, gaps: bool = False
) -> tuple[np.ndarray, Rows]:
    """The numbers below the header, and the rows that they are from."""
    header, columns, kept = rows[first], [], []
    for name in names:
        if len(found := _matches(header, name, names)) > 1:
            raise ModelError(f"{len(found)} columns are called '{name}'. Rename all but one.")
        columns += found

    _refuse_open_quote(rows, way, len(names))
    cells: dict[tuple[int, str], object] = {}
    filled = [number for number, row in enumerate(rows, 1) if any(map(_plain, row))]
    # In a series an empty row is a gap, unless empty rows only stand between all the others.
    has_gaps = gaps and 1 in np.diff(filled[1:])
    for number, row in enumerate(rows[first + 1 : filled[-1]], first + 2):
        if not (has_gaps or any(map(_plain, row))) or row == header or (way and _is_comment(row)):
            continue
        kept.append(row)
        if any(map(_plain, row[len(header) :])):
            raise ModelError(
                f"Row {number} has more cells than the header, as when commas both part the "
                "columns and mark decimals or thousands, or when an index has no name. Save it "
                "with semicolons between the columns, and a name above each."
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
    decimal = _decimal_mark(list(texts.values()), way, rows[first + 1 :])
    values = [
        np.nan
        if gaps and _GAP.fullmatch(_plain(cell))
        else _number(texts.get(place, cell), decimal, place)
        for place, cell in cells.items()
    ]
    return np.reshape(values, (-1, len(names))), kept


def _is_grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+", text) is not None


def _decimal_mark(texts: list[str], separator: str, rows: Rows) -> str:
    """A point or a comma, from the cells in which it cannot be a thousands mark."""
    numeric = [text for text in texts if _NUMBER.fullmatch(text)]
    marked = [(text, re.findall("[.,]", text)) for text in numeric if re.search("[.,]", text)]
    sure = {marks[-1]: text for text, marks in marked if not _is_grouped(text, marks[-1])}
    unsure = {marks[-1]: text for text, marks in marked if _is_grouped(text, marks[-1])}
    if not sure and len(unsure) == 1:
        # The columns that were not asked for may tell.
        others = (_plain(cell) for row in rows for cell in row if isinstance(cell, str))
        decimals = (re.fullmatch(r"[-+]?\d+([.,])\d+([eE][-+]?\d+)?", text) for text in others)
        marks = {found[1] for found in decimals if found and not _is_grouped(found[0], found[1])}
        if len(marks) == 1 and separator != ",":
            return marks.pop()
    if not sure and set(unsure) <= {"," if separator == ";" else "."}:
        return next(iter(unsure), ".")
    if len(sure) == 1:
        (mark,) = sure
        if set(unsure) <= {mark} or any(len(set(marks)) == 2 for _, marks in marked):
            return mark
    raise ModelError(
        f"In {listing((unsure | sure).values())} it is not clear whether the mark is for decimals "
        "or for thousands. Use one decimal mark throughout, and no thousands mark."
    )


def _number(cell: object, decimal: str, place: tuple[int, str]) -> float:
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
