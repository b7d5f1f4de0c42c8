"""Missing values, statuses and group labels."""

import re
import string
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import JaxsurvWarning
from jaxsurv._files.sheet import Sheet, folded
from jaxsurv._inputs.messages import listed
from jaxsurv._runtime import warn

# A group may well be called "none" or "unknown", so fewer spellings are missing there.
_MISSING_LABELS = {"", "na", "n/a", "nan", "null", "<na>", "nat", ".", "\\n"}
# Stata's and SAS's kinds of missing value, and a spreadsheet's errors.
_MISSING_LABELS |= {f".{letter}" for letter in string.ascii_lowercase + "_"}
_MISSING_LABELS |= {"#n/a", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}
MISSING = _MISSING_LABELS | {"none", "missing", "n.a.", "#na", "?", "-", "--", "\u2013", "\u2014"}
_STATUSES = dict.fromkeys(("1", "true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), 0.0
)


_NAMES_OF_CENSORING = re.compile(r"(?<!not )\b(cnsr|cens|censor(ed|ing)?|alive|survived)\b")


def _words(name: str) -> str:
    """A column's name in words: OS_CNSR, isCensored and cens1 all have one of interest."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name).lower()


def _distinct(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's index among the distinct cells, and those cells as tidy text."""
    codes, cells = pd.factorize(values)

    def text(cell: Any) -> str:
        cell = cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else cell
        whole = isinstance(cell, float | np.floating) and cell.is_integer()
        return (
            str(int(cell)) if whole else unicodedata.normalize("NFC", " ".join(str(cell).split()))
        )

    return codes, [*map(text, cells), ""]  # a missing cell has the index -1


def _key(label: str) -> str:
    """A label for matching: 1, 1.0, 1,00 and TRUE are one value."""
    label = {"true": "1", "false": "0"}.get(folded(label), label)
    try:
        return f"{float(label.replace(',', '.')) + 0.0:.15g}"
    except ValueError:
        return folded(label)


def read_status(sheet: Sheet, name: str, event_values: Sequence[str]) -> np.ndarray:
    """1 for an event, 0 for none, NaN for missing."""
    wanted = {_key(value) for value in event_values}
    for values in (sheet.columns[name], sheet.codes.get(name, sheet.columns[name])):
        codes, cells = _distinct(values)
        keys = [_key(cell) for cell in cells]
        known = dict.fromkeys(MISSING, np.nan) | (dict.fromkeys(wanted, 1.0) or _STATUSES)
        other = np.array([key not in known for key in keys])
        status = np.array([known.get(key, 0.0) for key in keys])[codes]
        if (wanted & set(keys)) if wanted else not other.any():
            break
    else:
        codes, cells = _distinct(sheet.columns[name])
        found = listed([repr(cell) for cell in sorted(set(cells[:-1]))])
        if wanted:
            problem = f"never has the --event-value {listed([*map(repr, event_values)])}, starting"
            sheet.refuse(name, np.arange(len(codes)) == 0, problem, f"Its values are {found}.")
        unknown = np.array([_key(cell) not in known for cell in cells])[codes]
        remedy = f"Its values are {found}. Name the one that means an event with --event-value."
        sheet.refuse(name, unknown, "is not 0/1, TRUE/FALSE or yes/no", remedy)
    censorings = sorted({key for key, is_other in zip(keys, other, strict=True) if is_other})
    if not wanted and _NAMES_OF_CENSORING.search(_words(name)):
        warn(
            f"Column {name!r} is named like a mark of censoring, but 1 or yes was taken as the "
            "event. If it means censored, as in CDISC's CNSR, pass --event-value 0 (or no). If "
            "it does mean the event, say so with --event-value 1 (or yes).",
            JaxsurvWarning,
        )
    if len(censorings) > 1:
        warn(
            f"Column {name!r} has several values besides the --event-value, and all count as no "
            f"event: {listed([*map(repr, censorings)])}.",
            JaxsurvWarning,
        )
    return status


def read_labels(sheet: Sheet, name: str) -> np.ndarray:
    """Trimmed text, with None for missing."""
    codes, cells = _distinct(sheet.columns[name])
    keys = {cell: folded(cell) for cell in cells}
    labels = [None if keys[cell] in _MISSING_LABELS else cell for cell in cells]
    spellings = [key for key in keys.values() if key not in _MISSING_LABELS]
    if len(set(spellings)) < len(spellings):
        warn(
            f"Column {name!r} has labels that differ only in case or spacing; they are kept apart.",
            JaxsurvWarning,
        )
    return np.array(labels, object)[codes]
