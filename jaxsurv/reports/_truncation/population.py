"""The truncation report's curve of the population, and its sensitivity to what cannot be seen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._findings import Code, Finding, with_code
from jaxsurv._json import jsonable
from jaxsurv._regression.calls import population
from jaxsurv._regression.calls.population import Options, PopulationSurvival
from jaxsurv._results.curves import Curve, median_text
from jaxsurv._results.display import to_precision
from jaxsurv.reports._curves import Median
from jaxsurv.reports._section import own_findings, run_all
from jaxsurv.reports._truncation.plan import ReportPlan

_CURVE, _SENSITIVITY = "the population's curve", "the sensitivity to the hazard before entry"
_RATIOS = {"half": 0.5, "same": 1.0, "twice": 2.0}
_LABELS = {"half": "half", "same": "the same", "twice": "twice"}
# The report gives these once, for the product-limit curve or for the adjusted test.
_SAID_ELSEWHERE = (
    Code.THIN_START,
    Code.RISK_SET_EMPTIES,
    Code.BOUNDARY_MATTERS,
    Code.COVARIATE_LEFT_OUT,
)


@dataclass(frozen=True)
class Sensitivity:
    """The population's curves if the hazard before entry was half, once or twice that after it."""

    curves: Mapping[str, Curve]
    plan: ReportPlan

    @classmethod
    def of(cls, result: PopulationSurvival | None, plan: ReportPlan) -> "Sensitivity | None":
        """Find the three curves; None without a curve, or if no event can precede entry."""
        if result is None or result.reason or result.c == 1:
            return None
        # The public method would warn, and a report gives its doubts as findings.
        curves = {
            name: (result if ratio == 1 else result._evaluate(ratio)).survival
            for name, ratio in _RATIOS.items()
        }
        return cls(curves, plan)

    @property
    def _time(self) -> float | None:
        """When to compare the curves, if the median of the middle one is not reached."""
        same = self.curves["same"]
        return same._last_steady_time() if same.median == np.inf else None

    def _quoted(self, unit: str | None) -> dict[str, str]:
        if (time := self._time) is not None:
            return {name: f"{curve(time):.1%}" for name, curve in self.curves.items()}
        medians = {name: curve.median for name, curve in self.curves.items()}
        known = [x for x in medians.values() if np.isfinite(x)]
        texts = {
            x: " ".join(filter(None, (text, unit)))
            for x, text in zip(known, to_precision(known), strict=True)
        }
        return {name: texts.get(x) or median_text(x) for name, x in medians.items()}

    def _what(self) -> str:
        time, start = self._time, self.curves["same"]._condition
        what = "median" if time is None else f"survival at {self.plan.with_unit(time)}"
        what = f"population's {what}" if self.plan.covariates.names else what
        return what if start is None else f"{what} for those alive at {self.plan.with_unit(start)}"

    def sentence(self) -> str:
        """How the answer moves, and that nothing can tell which is right."""
        quoted = self._quoted(self.plan.unit)
        # The report has just given the middle median, but not the middle survival.
        same = "" if self._time is None else f" in place of {quoted['same']}"
        return (
            f"If the hazard before entry was half that after it, the {self._what()} would be "
            f"{quoted['half']}{same}, and if twice, {quoted['twice']}. No "
            "data can decide this, because nobody is seen before entry."
        )

    def rows(self) -> dict[str, str]:
        """The rows that this adds to the table of estimates."""
        quoted = self._quoted(self.plan.unit)
        return {f"{self._what()}, if the hazard before entry is": " "} | {
            f"  {_LABELS[name]}{' as' if name == 'same' else ''} that after it": text
            for name, text in quoted.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """The medians for JSON, and the survival too if the middle curve has no median."""
        time = self._time
        return jsonable(
            {
                "conditional_on": self.curves["same"].conditional_on,
                **{name: curve.median for name, curve in self.curves.items()},
                "time": time,
                "survival": None
                if time is None
                else {name: curve(time) for name, curve in self.curves.items()},
            }
        )

    def draw(self, ax: Any) -> None:
        """Draw the three curves."""
        from jaxsurv._results.plots.curves import plot_curves

        what = "median " if self._time is None else "ends at "
        steps = [
            self.curves[name]._to_draw(f"{_LABELS[name]}: {what}{text}", None)
            for name, text in self._quoted(None).items()
        ]
        plot_curves(steps, ax, None, self.plan.axes[1], "survival, by the hazard before entry")


class PopulationCurves:
    """The population's curve if there are covariates, and its sensitivity with or without them."""

    def __init__(self, cohort: Cohort, plan: ReportPlan, start: float | None) -> None:
        """Fit it, from the ``start`` of the product-limit curve."""
        options = Options(
            start=start, boundary=plan.boundary, max_work=plan.max_work, tests_entry=False
        )
        jobs: dict[str, Callable[[], Any]] = {}
        if not (plan.right_truncated or cohort.columns.findings.has(Code.COMPETING_OUTCOMES)):
            name = _CURVE if plan.covariates.names else _SENSITIVITY
            jobs[name] = partial(population.run, cohort, plan.covariates, options)
        found, self.skipped = run_all(jobs, len(cohort.columns), optional=list(jobs))
        self.result: PopulationSurvival | None = found.get(_CURVE)
        has_curve = self.result is not None and not self.result.reason
        self.median = Median.of(self.result.survival) if self.result and has_curve else None
        self.sensitivity = Sensitivity.of(found.get(_SENSITIVITY, self.result), plan)

    @property
    def rests_on_few(self) -> bool:
        """Whether a few rows, or those who were never seen, carry the population's curve."""
        found = own_findings(self.result)
        thin = [
            x
            for x in with_code(found, Code.THIN_START)
            if self.result and x.values["start"] != self.result.start
        ]
        return bool(thin or with_code(found, Code.UNEVEN_WEIGHTS, Code.TINY_INCLUSION))

    @property
    def ignores_crossing(self) -> bool:
        """Whether the curve assumes proportional hazards, which the data deny."""
        doubts = with_code(own_findings(self.result), Code.NOT_PROPORTIONAL)
        return any(not x.values["is_allowed_for"] for x in doubts)

    def findings(self) -> list[Finding]:
        """The doubts about the population's curve."""
        found = own_findings(self.result)
        return [x for x in found if x not in with_code(found, *_SAID_ELSEWHERE)]
