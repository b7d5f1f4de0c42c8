"""The analysis of one set of rows: running its methods, and the sentences and tables they share."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurv._core import host
from jaxsurv._core.backend import own_settings
from jaxsurv._errors import DoubtError, InputError, UnsuitedError, WorkLimitError
from jaxsurv._findings import THE_DATA, Code, Finding, Findings, with_code
from jaxsurv._json import jsonable
from jaxsurv._results.display import Table, number, p_equals, pvalue_text, z_text
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv.reports._curves import Curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this, the memory of several methods at once would matter more than their time.
_SIDE_BY_SIDE_ROWS = 2_000_000
LEVEL = 0.05


@dataclass(frozen=True)
class Section:
    """What a report says of all the rows, of one group, or of the groups as strata."""

    content: dict[str, Any]  # results, by their keys in the JSON
    tables: list[Table]
    conclusion: str
    findings: Sequence[Finding] = ()
    curves: Curves | None = None
    # Makes the functions that each draw one panel before the curves'. Some must fit a model first.
    panels: Callable[[], list[Callable[["Axes"], object]]] = list
    # The subjects whom the analysis could not use: by JSON key, how many and why.
    excluded: Mapping[str, tuple[int, str]] = field(default_factory=dict)
    # Makes the section with the results that its text does not show, if they are slow to compute.
    fuller: Callable[[], "Section"] | None = None
    # What no data can show. These sentences end the conclusion, but are printed further down.
    caveats: Sequence[str] = ()
    leads: bool = False  # whether this comparison of groups comes before the pooled conclusion

    @cached_property
    def in_full(self) -> "Section":
        """This section with all the results that belong in the JSON."""
        if self.fuller is None:
            return self
        with own_settings():
            return replace(self.fuller(), conclusion=self.conclusion, caveats=self.caveats)

    @property
    def whole_conclusion(self) -> str:
        return " ".join([self.conclusion, *self.caveats])

    def all_tables(self) -> list[Table]:
        """The section's tables, followed by that of the curves' values."""
        values = self.curves and self.curves.table()
        return [*self.tables, values] if values and values.rows else self.tables

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        return jsonable(
            self.in_full.content | {"curves": self.curves, "conclusion": self.whole_conclusion}
        )


def never_at_risk(count: int, boundary: str) -> dict[str, tuple[int, str]]:
    """A section's ``excluded``, for the subjects whom the boundary rule gives no time at risk."""
    why = f"left at their entry time, so are never at risk under the {boundary} rule"
    return {"never_at_risk": (count, why)}


def side_by_side(n: int, *jobs: Callable[[], Any]) -> list[Any]:
    """Run jobs in threads. One seldom keeps two cores busy, least of all while compiling."""
    return list(host.in_threads(operator.call, jobs, n < _SIDE_BY_SIDE_ROWS))


def run_all(
    jobs: Mapping[str, Callable[[], Any]], n: int, optional: Sequence[str] = ()
) -> tuple[dict[str, Any], dict[str, str]]:
    """The results, and why each of the other jobs was skipped.

    A job is skipped if it is too much work, does not suit the data, or refuses over a doubt; an
    ``optional`` one, for any error in its input.
    """

    def attempt(name: str) -> Any:
        try:
            return jobs[name]()
        except InputError as error:
            if isinstance(error, WorkLimitError | UnsuitedError | DoubtError) or name in optional:
                return error
            raise

    found = dict(zip(jobs, side_by_side(n, *(partial(attempt, x) for x in jobs)), strict=True))
    skipped = {name: str(x) for name, x in found.items() if isinstance(x, InputError)}
    return {name: x for name, x in found.items() if name not in skipped}, skipped


def not_computed(skipped: Mapping[str, str]) -> list[Finding]:
    """One finding for each cause, which names all the analyses that were skipped for it."""
    findings = Findings()
    for cause in dict.fromkeys(skipped.values()):
        names = [name for name in skipped if skipped[name] == cause]
        findings.add(
            Code.NOT_COMPUTED, f"Not computed. {cause}", about=", ".join(names), analyses=names
        )
    return list(findings)


def own_findings(*results: Any) -> list[Finding]:
    """The findings of some results, or Nones, without the shared ones about the data."""
    found = (x for result in results if result is not None for x in result.findings)
    return [x for x in found if x.about != THE_DATA]


def association_sentence(test: TestResult, subject: str, name: str) -> str:
    """A plain sentence on one test of association."""
    if np.isnan(test.pvalue):
        return f"On these data the {name} cannot tell whether {subject} are associated."
    evidence = f"({name}, {p_equals(test.pvalue)})"
    if test.pvalue < LEVEL:
        how = f"{test.direction}ly " if test.direction else ""
        return f"There is evidence that {subject} are {how}associated {evidence}."
    side = "" if test.alternative in (None, "two-sided") else f"{test.alternative}ly "
    return (
        f"There is no clear evidence that {subject} are {side}associated {evidence}, which does "
        "not show that they are independent."
    )


def qualified(sentence: str, test: TestResult) -> str:
    """The sentence, with a word of warning if the test's p-value is in doubt."""
    doubts = with_code(test.findings, Code.TOO_COARSE, Code.FEW_EVENTS, Code.BOUNDARY_MATTERS)
    if doubts and not np.isnan(test.pvalue):
        return f"{sentence} That p-value may be wrong: see the findings."
    return sentence


def tests_table(title: str, tests: Mapping[str, TestResult]) -> Table:
    """A row for each test."""
    rows = [
        (name, number(x.statistic), z_text(x.z), pvalue_text(x.pvalue)) for name, x in tests.items()
    ]
    return Table(title, rows, ("", "statistic", "z", "p-value"))


def result_table(result: Any) -> Table:
    """A result's own table without its notes, which the report gives as findings."""
    return replace(result._table(), notes=())
