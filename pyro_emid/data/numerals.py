"""Numbers that came as text: other minus signs, decimal commas, thousands, words for missing."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MINUS = str.maketrans(dict.fromkeys("−–—‒‐‑﹣－", "-"))
_GROUPING = re.compile(r"(?<=\d)[\s'’](?=\d{3}(\D|$))")
_NEGATIVE = re.compile(r"([\d.,]+) ?-|\(([\d.,]+)\)|- ([\d.,]+)")
_WITH_UNIT = re.compile(r"([$€£¥<>≤≥] ?)?[-+]?[\d.,]*\d( ?[^\d.,]\D*\d?)?")


def _numeral(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")


_STYLES = {".": _numeral(".", ","), ",": _numeral(",", ".")}


def plain(cell: str) -> str:
    """With an ASCII minus in front, and no spaces or apostrophes between the thousands."""
    if re.search("[⁰¹²³⁴⁵⁶⁷⁸⁹]", cell):  # a power, which would become one more digit
        return cell
    cell = _GROUPING.sub("", unicodedata.normalize("NFKC", cell).strip().translate(_MINUS))
    return f"-{match[match.lastindex or 0]}" if (match := _NEGATIVE.fullmatch(cell)) else cell


def is_numeral(cell: str) -> bool:
    return any(style.fullmatch(plain(cell)) for style in _STYLES.values())


def decimal_marks(numerals: Iterable[str]) -> list[str]:
    """Those of the point and the comma under which all of `numerals` are numbers."""
    cells = [plain(cell) for cell in numerals]
    return [mark for mark, style in _STYLES.items() if all(map(style.fullmatch, cells))]


def options(numerals: Iterable[str], decimal: str) -> list[str]:
    """What `read_csv` needs to read them."""
    thousands = "," if decimal == "." else "."
    found = ["decimal=','"] if decimal == "," else []
    return [*found, f"thousands={thousands!r}"] if any(thousands in n for n in numerals) else found


def read_text(cells: pd.Series, wanted: np.ndarray) -> tuple[np.ndarray, int, str]:
    """The `wanted` cells of a column of text as numbers; or the first that is not, and the remedy.

    Commas are left to `read_csv`, whose options say what they mean. Only where other text in the
    column would keep those from working are they read here, if they have just one meaning.
    """
    values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan, copy=True)
    odd = np.isnan(values) & cells.notna().to_numpy()
    odd[odd] = [str(cell).strip().lower() not in ("", "nan") for cell in cells[odd]]
    if not (odd & wanted).any():
        return values, -1, ""
    text = wanted & np.array([isinstance(cell, str) for cell in cells]) & ~np.isnan(values)
    text = (text & np.isfinite(values)) | (odd & wanted)
    codes, distinct = pd.factorize(cells[text].map(str))
    numerals = [cell for cell in distinct if is_numeral(cell)]
    words = [cell for cell in distinct if not is_numeral(cell)]
    marks, rows = decimal_marks(numerals), np.flatnonzero(text)
    if words:
        more = options(numerals, marks[0]) if len(marks) == 1 else []
        return values, int(np.argmax(odd & wanted)), _for_words(str(cells.name), words, more)
    commas = ["," in cell for cell in distinct]
    curable = all(is_numeral(c) and plain(c) == c.strip() for c in map(str, cells[odd].unique()))
    if any(commas) and (curable or len(marks) != 1):
        row = rows[int(np.argmax(np.array(commas)[codes]))]
        return values, int(row), _for_commas(str(cells.name), numerals, marks, curable)
    if not marks:
        return values, int(np.argmax(odd & wanted)), "Write the column's numbers in one way."
    if curable and marks == [","]:
        return values, int(np.argmax(odd & wanted)), _for_commas("", numerals, marks, curable)
    thousands = "," if marks[0] == "." else "."
    read = [float(plain(c).replace(thousands, "").replace(",", ".")) for c in distinct]
    values[text] = np.array(read)[codes]
    return values, -1, ""


def may_be_thousands(cells: pd.Series) -> bool:
    """Whether a column is text for no other reason than points that could mark thousands."""
    cells = cells.dropna()
    if pd.api.types.infer_dtype(cells) != "string" or decimal_marks(cells[:9]) != [".", ","]:
        return False
    return len(decimal_marks(cells.unique())) == 2 and any("." in cell for cell in cells)


def _for_words(name: str, words: list[str], more: list[str]) -> str:
    if match := _WITH_UNIT.fullmatch(words[0].strip()):
        extra = match[1] or match[2]
        if extra and extra[0] in "<>≤≥":
            return (
                "That is a reading at a limit. Keep the limit, with "
                f"`table[{name!r}].str.replace({extra!r}, '')`, and observe it as censored."
            )
        if extra:
            return f"Take the unit off, with `table[{name!r}].str.replace({extra!r}, '')`."
    cure = ", ".join([f"na_values={words[:12]!r}", *more])
    alone = f", or `na_values={words[:1]!r}` for that word alone" * (len(words) > 1)
    return f"If {words[0]!r} means missing, read the file with `{cure}`{alone}."


def _for_commas(name: str, numerals: list[str], marks: list[str], curable: bool) -> str:
    if not marks:
        return (
            "The column has both decimal commas and decimal points. If no mark is for thousands, "
            f"use `table[{name!r}].str.replace(',', '.')`."
        )
    if not curable:
        cures = [f"table[{name!r}].str.replace(',', {new!r})" for new in ("", ".")]
        return f"If commas mark thousands, use `{cures[0]}`; if decimals, `{cures[1]}`."
    cures = [", ".join(options(numerals, mark)) for mark in marks]
    if len(marks) == 1:
        cause = "decimal commas" if marks == [","] and "," in "".join(numerals) else "thousands"
        return f"The numbers are written with {cause}: read the file with `{cures[0]}`."
    return f"If commas mark thousands, read the file with `{cures[0]}`; if decimals, `{cures[1]}`."
