"""Missing values, statuses and group labels."""

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import InputError
from jaxsurv._files.sheet import Sheet
from jaxsurv._findings import Code
from jaxsurv._inputs.arrays import with_gaps
from jaxsurv._inputs.messages import listed, quoted
from jaxsurv._inputs.missing import MissingValues, codes_by_column
from jaxsurv._inputs.names import check_status_name, folded, one_spelling
from jaxsurv._wording import option

# A group may well be called "none" or "unknown", so fewer spellings are missing there.
_MISSING_LABELS = {"", "na", "n/a", "nan", "null", "<na>", "nat", ".", "\\n"}
# Stata's and SAS's kinds of missing value, and a spreadsheet's errors.
_MISSING_LABELS |= {f".{letter}" for letter in string.ascii_lowercase + "_"}
_MISSING_LABELS |= {"#n/a", "#null!", "#value!", "#div/0!", "#ref!", "#num!", "#name?"}
MISSING = _MISSING_LABELS | {"none", "missing", "n.a.", "#na", "?", "-", "--", "\u2013", "\u2014"}
_STATUSES = dict.fromkeys(("1", "true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), 0.0
)


# Outcomes that end observation without ruling the event out.
_CENSORINGS = re.compile(
    r"0|no|n|alive|living|(right.)?cens.*|lost.*|ltfu|withdr.*|emigr.*|moved.*|transfer.*|"
    r"dropout|end of .*|ongoing|active"
)


def distinct_texts(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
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


def read_status(
    sheet: Sheet, name: str, event_values: Sequence[str], competing: Sequence[str] = ()
) -> np.ndarray:
    """1 for an event, 0 for none, NaN for missing. The ``competing`` values count as none."""
    wanted, rivals = ({_key(value) for value in values} for values in (event_values, competing))
    if both := rivals & (wanted or {key for key, status in _STATUSES.items() if status}):
        raise InputError(
            f"{option('competing')} names {quoted(both)}, which means the event itself."
        )
    for values in (sheet.columns[name], sheet.codes.get(name, sheet.columns[name])):
        codes, cells = distinct_texts(values)
        keys = [_key(cell) for cell in cells]
        known = dict.fromkeys(MISSING, np.nan) | (dict.fromkeys(wanted, 1.0) or _STATUSES)
        known |= dict.fromkeys(rivals, 0.0)
        other = np.array([key not in known for key in keys])
        status = np.array([known.get(key, 0.0) for key in keys])[codes]
        if (wanted & set(keys)) if wanted else not other.any():
            break
    else:
        codes, cells = distinct_texts(sheet.columns[name])
        found = listed([repr(cell) for cell in sorted(set(cells[:-1]))])
        if wanted:
            problem = f"never has the event's value {quoted(event_values)}, starting"
            sheet.refuse(name, np.arange(len(codes)) == 0, problem, f"Its values are {found}.")
        unknown = np.array([_key(cell) not in known for cell in cells])[codes]
        remedy = f"Its values are {found}. Name the event's with {option('event_value')}."
        sheet.refuse(name, unknown, "is not 0/1, TRUE/FALSE or yes/no", remedy)
    # A value that is named by its code has a label here, and may be one of the competing ones.
    other[codes[np.flatnonzero(read_competing(sheet, name, competing) != "")]] = False
    censorings = sorted({key for key, is_other in zip(keys, other, strict=True) if is_other})
    if not wanted:
        censored, event = (option("event_value", value) for value in (0, 1))
        check_status_name(name, f"{censored} (or no)", f"{event} (or yes)", sheet.findings)
    if len(censorings) > 1 or (competing and not all(map(_CENSORINGS.fullmatch, censorings))):
        _note_other_outcomes(sheet, name, censorings)
    return status


def read_competing(sheet: Sheet, name: str, competing: Sequence[str]) -> np.ndarray:
    """Each row's status if it is a competing outcome, and empty text otherwise."""
    found = np.full(len(sheet) if competing else 0, "", object)
    for value in competing:
        for values in (sheet.columns[name], sheet.codes.get(name, sheet.columns[name])):
            codes, cells = distinct_texts(values)
            if (rows := np.array([_key(cell) == _key(value) for cell in cells])[codes]).any():
                found[rows] = value
                break
        else:
            known = listed(
                [repr(x) for x in sorted(set(distinct_texts(sheet.columns[name])[1][:-1]))]
            )
            problem = f"never has the competing value {value!r}, starting"
            sheet.refuse(name, np.arange(len(sheet)) == 0, problem, f"Its values are {known}.")
    return found


def _note_other_outcomes(sheet: Sheet, name: str, outcomes: list[str]) -> None:
    code, message = (
        Code.SEVERAL_CENSORINGS,
        (
            f"Column {name!r} has {'several values' if outcomes[1:] else 'a value'} besides the "
            "event's, which all count as no event: "
            f"{quoted(outcomes)}."
        ),
    )
    if not all(map(_CENSORINGS.fullmatch, outcomes)):
        code = Code.COMPETING_OUTCOMES
        message += (
            " Any of them that rules the event out competes with it. The tests then still hold, "
            "for the event's own hazard, but a survival curve is that of a world without the "
            "other outcomes, and overstates the share who have the event. Name those that compete "
            f"with the truncation report's {option('competing')}, for the cumulative incidence. If "
            "they all only end observation, give them one value."
        )
    sheet.findings.add(code, message, column=name, outcomes=outcomes)


def read_labels(sheet: Sheet, name: str, is_identifier: bool = False) -> np.ndarray:
    """Trimmed text, with None for missing. Only in an identifier does case tell labels apart."""
    codes, cells = distinct_texts(sheet.columns[name])
    labels = np.array([None if folded(x) in _MISSING_LABELS else x for x in cells], object)
    if not is_identifier:
        # Equal texts come from different cells, such as 1 and 1.0, and are no second spelling.
        same, distinct = pd.factorize(labels)
        kept = one_spelling(distinct, same[codes], f"column {name!r}", sheet.findings)
        labels = labels if kept is None else np.array([*distinct[kept], None], object)[same]
    return labels[codes]


def with_missing(sheet: Sheet, missing_values: MissingValues) -> Sheet:
    """The sheet, with the cells that hold the user's codes emptied."""
    columns, codes = dict(sheet.columns), dict(sheet.codes)
    for name, values in codes_by_column(missing_values, list(columns)).items():
        keys = {_key(str(x)) for x in values}
        forms = [x for x in (columns, codes) if name in x]
        absent = np.any([_holds(x[name], keys) for x in forms], axis=0)
        is_shared = len(forms) > 1 and columns[name] is codes[name]
        for form in forms:
            form[name] = (
                columns[name] if is_shared and form is codes else with_gaps(form[name], absent)
            )
    return replace(sheet, columns=columns, codes=codes)


def _holds(values: np.ndarray, keys: set[str]) -> np.ndarray:
    if values.dtype.kind in "fiu":
        return np.isin(
            values, pd.to_numeric(pd.Series([*keys], dtype=object), errors="coerce").dropna()
        )
    codes, cells = distinct_texts(
        values.astype("M8[D]").astype(str) if values.dtype.kind == "M" else values
    )
    return np.array([_key(cell) in keys for cell in cells])[codes]


def with_value_labels(values: np.ndarray, labels: dict[Any, str]) -> np.ndarray:
    """The label of each code that has one. Codes that share a label stay apart."""
    codes, distinct = pd.factorize(values)
    names = [labels.get(code, code) for code in distinct.tolist()]
    shared = Counter(names)
    texts = [
        name if shared[name] == 1 else f"{name} ({str(code).removesuffix('.0')})"
        for name, code in zip(names, distinct, strict=True)
    ]
    return np.array([*texts, None], object)[codes]
