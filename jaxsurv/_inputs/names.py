"""What the names of columns and the spellings of labels suggest about a call."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.messages import quoted
from jaxsurv._wording import option

# In a genotype, such as Aa or AaBB, the case is the meaning.
_GENOTYPE = re.compile(r"(?:([a-z])[/|]?\1 ?)+")
_STATUS = re.compile(r"event|status|death|died|dead|deceased|cnsr|cens|censor(ed)?|fustat")
# Words that may stand beside one of those, as in os_status. Others, as in marital_status, may not.
_QUALIFIER = re.compile(
    r"os|[pdre]fs|[dc]ss|ttp|vital|surv(ival)?|overall|fu|follow|up|followup|last|final|patient|"
    r"is|has|had|any|all|cause|fl(ag)?|ind(icator)?|observed"
)
_COUNTS = re.compile(r"n|counts?|_?freq_?|frequency|fweight|nobs")
_CENSORING = re.compile(r"(?<!not )\b(cnsr|cens|censor(ed|ing)?|alive|survived)\b")
_UNITS = {
    "days": re.compile(r"\b(days?|dys)\b"),
    "weeks": re.compile(r"\b(weeks?|wks?)\b"),
    "months": re.compile(r"\b(months?|mos|mths?)\b"),
    "years": re.compile(r"\b(years?|yrs?)\b"),
}


def folded(text: object) -> str:
    """Text without regard to case, padding or the spelling of its accents."""
    visible = unicodedata.normalize("NFKC", str(text)).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(visible.casefold().split())


def one_spelling(
    labels: Sequence[Any], codes: np.ndarray, shown: str, findings: Findings
) -> np.ndarray | None:
    """For each label, the position of its commonest spelling; None if all stay as they are.

    ``codes`` has each row's position among the labels, and is negative or NaN for none.
    """
    alike: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        if isinstance(label, str):
            alike.setdefault(folded(label), []).append(position)
    groups = [x for key, x in alike.items() if key and x[1:] and not _GENOTYPE.fullmatch(key)]
    if not groups or Code.SIMILAR_LABELS in findings.accepted:
        return None
    rows, kept = np.bincount(codes[codes >= 0].astype(int), minlength=len(labels)), []
    merged = np.arange(len(labels))
    for group in groups:
        merged[group] = commonest = max(group, key=lambda k: (rows[k], labels[k]))
        kept.append(labels[commonest])
    findings.add(
        Code.SIMILAR_LABELS,
        f"In {shown}, spellings of {quoted(kept)} that differ only in case or spacing were taken "
        f"as one label. To keep them apart, pass {option('accept', Code.SIMILAR_LABELS.text)}.",
        labels=kept,
    )
    return merged


def _words(name: str) -> str:
    """Split a name such as OS_CNSR, isCensored or cens1 into words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]+", " ", name).lower()


def unit_in(name: str) -> str | None:
    """The unit that a name such as fu_months states."""
    return next((unit for unit, words in _UNITS.items() if words.search(_words(name))), None)


def is_age(name: str) -> bool:
    """Whether a name such as age_in says that the column is an age, and states no short unit."""
    return "age" in _words(name).split() and unit_in(name) in (None, "years")


def check_status_name(name: str, if_censored: str, if_event: str, findings: Findings) -> None:
    """Refuse a status whose name suggests that 1 means censored. The caller says what to pass."""
    if _CENSORING.search(_words(name)):
        findings.refuse(
            Code.STATUS_NAMED_CENSORED,
            f"Column {name!r} is named like a mark of censoring, so say which value is the event. "
            f"If 1 or yes means censored, as in CDISC's CNSR, pass {if_censored}. If it means the "
            f"event, pass {if_event}.",
            column=name,
        )


def _is_status(name: str) -> bool:
    words = [x for x in _words(name).split() if not _QUALIFIER.fullmatch(x)]
    return bool(words) and all(map(_STATUS.fullmatch, words))


def check_unused(
    header: Sequence[str],
    used: Collection[str],
    lacks_status: bool,
    lacks_counts: bool,
    findings: Findings,
) -> None:
    """Refuse to leave out a column whose name says that this changes the answer."""
    names = {folded(name): name for name in header}
    if {"t", "m"} <= names.keys():  # N is then a tumour's stage
        names.pop("n", None)
    taken = set(map(folded, used))
    unused = {key: name for key, name in names.items() if key not in taken}
    if lacks_status and (statuses := list(filter(_is_status, unused.values()))):
        findings.refuse(
            Code.UNUSED_STATUS,
            f"No status is named, though the table has a column {statuses[0]!r}, so every exit "
            f"would count as an event. If that is the status, name it with {option('event')}.",
            column=statuses[0],
        )
    if lacks_counts and (counts := [x for key, x in unused.items() if _COUNTS.fullmatch(key)]):
        findings.refuse(
            Code.UNUSED_COUNT,
            f"Every row would count as one subject, though the table has a column {counts[0]!r}. "
            f"If that counts subjects, pass {option('case_weights', counts[0])}.",
            column=counts[0],
        )
