"""The truncation report's product-limit curves: of everybody, and of those who enter at time 0.

The second are not truncated, so their curve checks any correction.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._data.doubts import thin_start
from jaxsurv._findings import Code, Finding, Findings, with_code
from jaxsurv._json import jsonable
from jaxsurv._truncation.calls import lynden_bell
from jaxsurv._truncation.calls.lynden_bell import ABOUT_C
from jaxsurv.reports._curves import Median
from jaxsurv.reports._section import own_findings
from jaxsurv.reports._truncation.evidence import CensoringChoice
from jaxsurv.reports._truncation.plan import ReportPlan
from jaxsurv.reports._truncation.population import PopulationCurves

# Those who enter at the origin get a curve of their own if they have this many events, and if they
# are this many times as many as enter at any other time. Fewer may only be the first step of
# rounded entries.
_FEWEST_EVENTS, _PILE = 30, 10


@dataclass(frozen=True)
class FromOrigin:
    """Their number, and the median of their curve."""

    n: int
    median: Median

    @classmethod
    def of(cls, cohort: Cohort, plan: ReportPlan) -> "FromOrigin | None":
        """Find them; None if they are few, or if there is nobody else."""
        columns = cohort.columns
        entry = columns["first_entry" if cohort.has_gaps else "entry"]
        rows = (entry == 0) | (entry == -np.inf)
        if (
            plan.right_truncated
            or rows.all()
            or columns.subjects(rows & columns["event"]) < _FEWEST_EVENTS
        ):
            return None
        n, weights = columns.subjects(rows), columns.weights
        others = np.unique(entry[~rows], return_inverse=True)[1]
        if n < _PILE * np.bincount(others, None if weights is None else weights[~rows]).max():
            return None
        own = Cohort(columns.subset(np.flatnonzero(rows)))
        return cls(
            n, Median.of(lynden_bell.run(own, lynden_bell.Options(boundary="closed")).survival)
        )

    def contradicts(self, ends: tuple[float, float]) -> bool:
        """Whether a range for the median leaves theirs out. One that is not reached is late."""
        median, end = self.median.curve.median, self.median.curve.end
        return not (ends[0] <= median <= ends[1] or (median == np.inf and ends[1] >= (end or 0)))

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        return jsonable(
            dict(n=self.n, median=self.median.curve.median, interval=self.median.interval)
        )


class Estimates:
    """The product-limit curves and the population's curve, which rest on no test of dependence."""

    def __init__(self, cohort: Cohort, plan: ReportPlan, censoring: CensoringChoice) -> None:
        self._cohort, self.plan, self.censoring = cohort, plan, censoring
        # Under right truncation the curve of interest is that of entry, whose thin end is the last.
        start = -np.inf if plan.right_truncated else plan.start
        options = lynden_bell.Options(
            start=start,
            censoring=censoring.assumption,
            boundary=plan.boundary,
            is_right_truncated=plan.right_truncated,
        )
        self.plain = lynden_bell.run(cohort, options)
        self.start = None if plan.right_truncated else self.plain.start
        self._findings = self._doubts_about_the_curve()
        self.median = Median.of(getattr(self.plain, plan.curve_name))
        self.is_thin = bool(with_code(self._findings, Code.THIN_EDGE)) or (
            bool(with_code(self._findings, Code.THIN_START)) and self.plain.reason is not None
        )
        self.population = PopulationCurves(cohort, plan, self.start)
        self.from_origin = None if self.start is not None else FromOrigin.of(cohort, plan)

    def _doubts_about_the_curve(self) -> list[Finding]:
        found = own_findings(self.plain)
        if not self.plan.right_truncated:  # the report does not show this estimate of c
            return [x for x in found if x.about != ABOUT_C]
        of_survival = with_code(found, Code.THIN_START, Code.RISK_SET_EMPTIES)
        findings = Findings("the product-limit curve", (x for x in found if x not in of_survival))
        mirrored = self._cohort.mirrored().ranked(self.plain.boundary, min_rows=1)
        if (start := thin_start(mirrored.strata[0]).start) is not None:
            findings.add(
                Code.THIN_EDGE,
                f"The largest values of {self.plan.entry!r} can be compared with so few rows that "
                f"they decide the whole curve. Leave out the rows above {0 - start:g} for a "
                "steadier one.",
                limit=0 - start,
            )
        return list(findings)

    @property
    def suggested_start(self) -> float | None:
        """A start that steps over tiny early risk sets, if they decide the survival curve."""
        return None if self.plan.right_truncated else self.plain.suggested_start

    def findings(self) -> list[Finding]:
        """The doubts about these estimates."""
        return [*self._findings, *self.population.findings()]
