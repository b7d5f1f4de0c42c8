"""What the names of a table's columns suggest about a call."""

import re
from collections.abc import Iterable

from jaxsurv._findings import Code, Findings
from jaxsurv._wording import option

_STATUSES = re.compile(r"event[12]?|status|death|died|dead|censored|cnsr|cens|censor")
_COUNTS = re.compile(r"n|counts?|_?freq_?|frequency|fweight|nobs")
_CENSORING = re.compile(r"(?<!not )\b(cnsr|cens|censor(ed|ing)?|alive|survived)\b")
_UNITS = {
    "days": re.compile(r"\b(days?|dys)\b"),
    "weeks": re.compile(r"\b(weeks?|wks?)\b"),
    "months": re.compile(r"\b(months?|mos|mths?)\b"),
    "years": re.compile(r"\b(years?|yrs?)\b"),
}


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
    """Note a status whose name suggests that 1 means censored. The caller says what to pass."""
    if _CENSORING.search(_words(name)):
        findings.add(
            Code.STATUS_NAMED_CENSORED,
            f"Column {name!r} is named like a mark of censoring, but 1 or yes was taken as the "
            f"event. If it means censored, as in CDISC's CNSR, pass {if_censored}. If it does "
            f"mean the event, say so with {if_event}.",
            column=name,
        )


def check_unused(
    unused: Iterable[str], lacks_status: bool, lacks_counts: bool, findings: Findings
) -> None:
    """Note a column that the call leaves out, if its name says that this changes the answer."""
    names = {name.strip().casefold(): name for name in unused}
    statuses, counts = (
        [names[x] for x in names if kind.fullmatch(x)] for kind in (_STATUSES, _COUNTS)
    )
    if statuses and lacks_status:
        findings.add(
            Code.UNUSED_STATUS,
            f"Every exit is taken as an event, though the table has a column {statuses[0]!r}. If "
            "that is the status, name it.",
            column=statuses[0],
        )
    if counts and lacks_counts:
        findings.add(
            Code.UNUSED_COUNT,
            f"Every row is taken as one subject, though the table has a column {counts[0]!r}. If "
            f"that counts subjects, pass {option('case_weights', counts[0])}.",
            column=counts[0],
        )
