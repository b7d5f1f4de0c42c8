"""The truncation report's estimates as a table, as sentences and as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._findings import Finding
from jaxsurv._inputs.messages import quoted
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Table, with_interval
from jaxsurv._truncation.kendall.result import KendallResult
from jaxsurv._wording import option
from jaxsurv.reports._curves import Curves, Median
from jaxsurv.reports._truncation.estimates import Estimates

_INDEPENDENCE = "assuming independence"
_CAVEAT = (
    "A correction assumes that the copula also holds where nobody can be observed. It does not "
    "remove other kinds of entry bias, such as selection on health or changes over calendar time."
)


@dataclass(frozen=True)
class Summary:
    """Words for the estimates. It decides nothing."""

    estimates: Estimates
    competing: Sequence[str]  # the other outcomes, if they may rule the event out

    @property
    def _what(self) -> str:
        plan = self.estimates.plan
        if self.competing:
            return "median without other outcomes"
        return f"median of {plan.entry!r}" if plan.right_truncated else "median survival"

    def _whom(self, curve: Curve) -> str | None:
        """Whom a curve is for, unless that is everybody."""
        if curve._condition is None:
            return None
        is_entry = self.estimates.plan.right_truncated
        time = self.estimates.plan.with_unit(curve._condition)
        return f"values up to {time}" if is_entry else f"those alive at {time}"

    def findings(self) -> list[Finding]:
        """The doubts about the estimates."""
        return self.estimates.findings()

    def notes(self) -> list[str]:
        """What the estimates assume."""
        found = self.estimates
        withheld = (
            f"The {x.copula.capitalize()} copula fits about as well, but its median is withheld: "
            + ("see the findings." if x.reason else "a few rows decide its curve.")
            for x in found.fragile
        )
        return list(
            filter(
                None, [found.censoring.sentence, *withheld, _CAVEAT if found.corrected else None]
            )
        )

    def table(self, tau: KendallResult | None) -> Table:
        """The estimates."""
        found, fit = self.estimates, self.estimates.fit
        curve, unit = found.median.curve, found.plan.unit
        rows = {
            "conditional Kendall's tau": tau
            and with_interval(tau.statistic, tau.confidence_interval()),
            "the curves are for": self._whom(curve),
            "follow-up ends at": None
            if curve.end is None
            else self.estimates.plan.with_unit(curve.end),
            **{f"{self._what}, {label}": x.text(unit) for label, x in self._medians().items()},
        }
        if fit is not None and found.choice is not None:
            loglik = {name: x for name, x in found.choice.loglik.items() if np.isfinite(x)}
            behind = [
                f"{name.capitalize()} {x - max(loglik.values()):.1f}" for name, x in loglik.items()
            ]
            rows |= {
                "log-likelihood, less the best": ", ".join(behind) if len(behind) > 1 else None,
                "likeliest copula": fit.copula.capitalize(),
                "  alpha": fit._line("alpha"),
                "  its tau, before truncation": fit._line("tau"),
                "  inclusion probability c": fit._line("c"),
            }
        return Table("Estimates", [(name, x) for name, x in rows.items() if x], notes=self.notes())

    def _medians(self) -> dict[str, Median]:
        corrected = self.estimates.corrected.items()
        return {_INDEPENDENCE: self.estimates.median} | {
            f"with the {name.capitalize()} copula": median for name, median in corrected
        }

    def sentences(self, rejected: bool) -> str:
        """The medians that may be quoted."""
        if self.competing:
            return (
                f"No median survival is given, because other outcomes ({quoted(self.competing)}) "
                "may compete with the event: the curve takes them as censoring, so it overstates "
                f"the share who have the event. Name those that do with {option('competing')}."
            )
        found, (_, *corrected) = self.estimates, self._medians().items()
        curve, unit, whom = found.median.curve, found.plan.unit, self._whom(found.median.curve)
        what = f"{self._what} for {whom}" if whom else self._what
        text = f"Assuming independence, the {what} is {found.median.text(unit)}"
        if curve.median == np.inf and curve.end is not None:
            text += f"; follow-up ends at {self.estimates.plan.with_unit(curve.end)}"
        if found.steadier is not None:
            start = self.estimates.plan.with_unit(found.steadier.curve.conditional_on)
            text += (
                f", but a few early exits decide that curve; for those alive at {start} it is "
                f"{found.steadier.text(unit)}"
            )
        elif found.is_thin:
            text += ", but a few rows decide that curve (see the findings)"
        if corrected:
            first, *rivals = (f"{median.text(unit)} {label}" for label, median in corrected)
            text += f". Corrected for the dependence it is {first}"
            if rivals:
                verb = "fits" if len(rivals) == 1 else "fit"
                text += f", and {' and '.join(rivals)}, which {verb} about as well"
            if found.censoring.assumption == "residual":
                text += ". The correction takes censoring as entry plus a follow-up"
        elif rejected:
            text += f". It may be biased, but no corrected median is given: {found.withheld}"
        return f"{text}."

    def content(self) -> dict[str, Any]:
        """For JSON."""
        found, fit = self.estimates, self.estimates.fit
        best, intervals = next(iter(found.corrected.values()), None), None
        if fit is not None and fit.variance:
            interval = fit.confidence_interval
            intervals = dict(alpha=interval("alpha"), tau=interval("tau"), c=interval("c"))
        return {
            "censoring": {"assumption": found.censoring.assumption, "test": found.censoring.test},
            "selection": found.choice,
            "fit": fit,
            "fit_intervals": intervals,
            "median": {
                "of": found.which,
                "conditional_on": found.median.curve.conditional_on,
                "independence": found.median.curve.median,
                "independence_interval": found.median.interval,
                "copula": best and best.curve.median,
                "copula_interval": best and best.interval,
                "families": {
                    name: {"median": x.curve.median, "interval": x.interval}
                    for name, x in found.corrected.items()
                },
                "withheld": found.withheld,
            },
            "suggested_start": found.suggested_start,
            "incidence": None,
        }

    def curves(self) -> Curves:
        """Those whose medians are in the table."""
        plan = self.estimates.plan
        named = {label: median.curve for label, median in self._medians().items()}
        if plan.right_truncated:
            return Curves(named, plan.axes[0], "cumulative probability", [_INDEPENDENCE])
        quantity = "survival without other outcomes" if self.competing else "survival"
        return Curves(named, plan.axes[1], quantity, [_INDEPENDENCE])
