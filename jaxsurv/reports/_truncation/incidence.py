"""The truncation report's cumulative incidence, which replaces survival when outcomes compete."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from jaxsurv._findings import Code, Finding, with_code
from jaxsurv._inputs.columns import Columns
from jaxsurv._options import Boundary
from jaxsurv._regression.calls import incidence as method
from jaxsurv._regression.calls.incidence import CumulativeIncidence
from jaxsurv._results.display import Table, with_interval
from jaxsurv._truncation.calls.kendall import KendallResult
from jaxsurv.reports._cohort import with_all_outcomes
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._section import own_findings
from jaxsurv.reports._truncation.evidence import Evidence
from jaxsurv.reports._truncation.plan import ReportPlan

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def incidence(
    columns: Columns, plan: ReportPlan, start: float | None, boundary: Boundary | None
) -> CumulativeIncidence:
    """The cumulative incidence of the event, and of each outcome that competes with it."""
    outcomes = with_all_outcomes(columns, plan.event)
    return method.run(plan.whole.part(outcomes), method.Options(start=start, boundary=boundary))


@dataclass(frozen=True)
class IncidenceSummary:
    """Words for the cumulative incidence. It has the methods of ``Summary``."""

    risks: CumulativeIncidence
    plan: ReportPlan
    evidence: Evidence | None  # there is none without delayed entry

    def findings(self) -> list[Finding]:
        """The doubts about the curves."""
        return own_findings(self.risks)

    def notes(self) -> list[str]:
        """What the estimates assume."""
        if self.evidence is None:
            return []
        return [
            "The tests are of the event's own hazard. The cumulative incidence also assumes that "
            "entry is unrelated to the hazard of each competing outcome: to test that, make it the "
            "event."
        ]

    def _quoted_time(self, cause: str) -> float:
        """The time to quote: that of a cause's last step, unless too few are left by then."""
        curve = self.risks[cause]
        return min(float(curve.times[-1]), curve._last_steady_time())

    def _chance(self, cause: str) -> str:
        curve, time = self.risks[cause], self._quoted_time(cause)
        lower, upper = curve.confidence_interval(time)
        return f"{curve(time):.1%} (95% interval {lower:.1%} to {upper:.1%})"

    def table(self, tau: KendallResult | None) -> Table:
        """The estimates."""
        rows = (
            []
            if tau is None
            else [
                (
                    "conditional Kendall's tau",
                    with_interval(tau.statistic, tau.confidence_interval()),
                )
            ]
        )
        for cause in self.risks:
            by_then = self.plan.with_unit(self._quoted_time(cause))
            rows.append((f"chance of {cause!r} by {by_then}", self._chance(cause)))
        return Table("Estimates", rows, notes=self.notes())

    def sentences(self) -> str:
        """The chance of the event."""
        event, with_unit = self.plan.event, self.plan.with_unit
        start = self.risks[event]._condition
        whom = "" if start is None else f" for those free of every outcome at {with_unit(start)}"
        text = (
            f"{'Assuming independence, and allowing' if self.evidence else 'Allowing'} for the "
            "competing outcomes, the chance of "
            f"{event!r} by {with_unit(self._quoted_time(event))}{whom} is {self._chance(event)}"
        )
        if self.risks.reason and with_code(self.risks.findings, Code.THIN_START):
            text += ", but a few early exits decide that curve (see the findings)"
        if self.evidence and self.evidence.doubts_independence:
            text += ". It may be biased, and no correction allows for competing outcomes"
        return f"{text}."

    def content(self) -> dict[str, Any]:
        """The JSON, with the same keys as when no outcomes compete."""
        curve, time = self.risks[self.plan.event], self._quoted_time(self.plan.event)
        kinds = ("independence", "population", "copula")
        unknown = ("range", *kinds, *(f"{x}_interval" for x in kinds), "sensitivity", "from_origin")
        censoring = self.evidence and self.evidence.censoring
        thin = with_code(self.risks.findings, Code.THIN_START)
        return dict.fromkeys(("selection", "fit", "fit_intervals", "population")) | {
            "goodness_of_fit": {},
            "censoring": {x: getattr(censoring, x, None) for x in ("assumption", "test")},
            "median": dict.fromkeys(unknown)
            | {
                "of": "survival",
                "conditional_on": curve.conditional_on,
                "families": {},
                "withheld": "other outcomes compete with the event",
            },
            "suggested_start": thin[0].values["start"] if thin else None,
            "incidence": {
                "of": self.plan.event,
                "time": time,
                "estimate": curve(time),
                "stderr": curve.stderr(time),
                "interval": curve.confidence_interval(time),
                "result": self.risks,
            },
        }

    def panels(self) -> list[Callable[["Axes"], object]]:
        """No panels, since this report draws only its curves."""
        return []

    def curves(self) -> Curves:
        """Each outcome's curve, with the event's first."""
        named = {self.plan.event: self.risks[self.plan.event], **self.risks.curves}
        return Curves(named, self.plan.axes[1], "cumulative incidence", [self.plan.event])
