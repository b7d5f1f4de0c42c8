"""A covariate in a file: a number, a date or a category."""

import re

import numpy as np

from jaxsurv._files.cells import Cells, sort_cells
from jaxsurv._files.dates import read_dates
from jaxsurv._files.labels import read_labels
from jaxsurv._files.numbers import read_finite
from jaxsurv._files.sheet import Sheet
from jaxsurv._wording import option

_NUMBER = re.compile(r"[-+\u2212<>]?[\d.,'\u2019\s]+([eEdD][-+]?\d+)?|(?i:[-+]?inf)")


def read_covariate(sheet: Sheet, name: str, decimal: str | None, order: str | None) -> np.ndarray:
    """Floats, with dates in years; or labels, if it is mostly words or value labels."""
    cells = sort_cells(sheet, name)
    if cells.is_date:
        return 1970 + read_dates(sheet, {name: cells}, order)[name] / 365.25
    words, numbers = words_and_numbers(sheet, name, cells)
    if words.sum() > numbers.sum():
        return read_labels(sheet, name)
    if words.any() and cells.texts:
        remedy = (
            f"Correct it, or name it with {option('categorical')} if its values are categories."
        )
        sheet.refuse(name, words, "has words among its numbers", remedy)
    return read_finite(sheet, name, cells, decimal)


def words_and_numbers(sheet: Sheet, name: str, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Which rows hold a word or a value label, and which a number."""
    words = cells.rows([not _NUMBER.fullmatch(text) for text in cells.texts])
    numbers = ~np.isnan(cells.values(np.zeros(len(cells.texts)))) & ~words
    if name in sheet.codes and sheet.columns[name] is not sheet.codes[name]:
        words = np.array([isinstance(x, str) for x in sheet.columns[name]])
        numbers &= ~words
    return words, numbers
