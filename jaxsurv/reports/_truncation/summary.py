"""The truncation report's estimates as a table, as sentences and as JSON."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsurv._findings import Finding
from jaxsurv._inputs.messages import listed, quoted
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Table, to_precision, with_interval
from jaxsurv._truncation.calls.kendall import KendallResult
from jaxsurv._wording import option
from jaxsurv.reports._curves import Curves, Median
from jaxsurv.reports._section import LEVEL
from jaxsurv.reports._truncation.corrections import Corrections
from jaxsurv.reports._truncation.estimates import Estimates
from jaxsurv.reports._truncation.evidence import Evidence
from jaxsurv.reports._truncation.population import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INDEPENDENCE, _POPULATION = "assuming independence", "in the population"
_ORIGIN = "if entering at 0"
_DROP_OUT = "No data can show whether those who dropped out were at the same risk as the rest."
_FROM_TIME_0 = "The covariates must hold from time 0: a marker measured at entry can bias this."
_CAVEAT = (
    "A correction assumes that a copula also holds where nobody can be observed. It does not "
    "remove other kinds of entry bias, such as selection on health or changes over calendar time."
)


@dataclass(frozen=True)
class SurvivalSummary:
    """Words for the estimates. It decides nothing."""

    estimates: Estimates
    corrections: Corrections
    competing: Sequence[str]  # the other outcomes, if they may rule the event out

    @property
    def evidence(self) -> Evidence:
        """The evidence as it stands once the copulas have been checked."""
        return self.corrections.evidence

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
        return [*self.estimates.findings(), *self.corrections.findings()]

    def notes(self) -> list[str]:
        """What the estimates assume."""
        found = self.corrections
        withheld = (
            f"The {x.copula.capitalize()} copula cannot be ruled out, but its median is withheld: "
            + ("see the findings." if x.reason else "a few rows decide its curve.")
            for x in found.fragile
        )
        notes = [found.censoring.sentence, *withheld, _CAVEAT if found.medians else None]
        return list(filter(None, notes))

    def table(self, tau: KendallResult | None) -> Table:
        """The estimates."""
        found, plan = self.estimates, self.estimates.plan
        curve, corrections, population = found.median.curve, self.corrections, found.population
        rows = {
            "conditional Kendall's tau": tau
            and with_interval(tau.statistic, tau.confidence_interval()),
            "the curves are for": self._whom(curve),
            "follow-up ends at": None if curve.end is None else plan.with_unit(curve.end),
            f"{self._what}, range over the copulas": self._range(),
            **{f"{self._what}, {label}": x.text(plan.unit) for label, x in self._medians().items()},
        }
        if population.result is not None and population.median is not None:
            share = with_interval(population.result.c, population.result.confidence_interval())
            rows["share of the population who live to enter"] = share
        if population.sensitivity is not None:
            rows |= population.sensitivity.rows()
        if (fit := corrections.fit) is not None and corrections.choice is not None:
            loglik = {name: x for name, x in corrections.choice.loglik.items() if np.isfinite(x)}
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
        rows |= {f"{name.capitalize()} copula": x._line() for name, x in corrections.checks.items()}
        return Table("Estimates", [(name, x) for name, x in rows.items() if x], notes=self.notes())

    def _medians(self) -> dict[str, Median]:
        found = self.estimates
        named = {INDEPENDENCE: found.median, _POPULATION: found.population.median}
        named[_ORIGIN] = None if found.from_origin is None else found.from_origin.median
        named |= {
            f"with the {name.capitalize()} copula": median
            for name, median in self.corrections.medians.items()
        }
        return {label: median for label, median in named.items() if median is not None}

    def _range(self) -> str | None:
        ends, unit = self.corrections.range, self.estimates.plan.unit
        if ends is None or ends[0] == np.inf:
            return ends and "not reached"
        texts = to_precision([x for x in ends if x < np.inf])
        text = f"at least {texts[0]}" if ends[1] == np.inf else "between {} and {}".format(*texts)
        return f"{text} {unit}" if unit else text

    def sentences(self) -> str:
        """The medians that may be quoted, the most believable first."""
        if self.competing:
            return (
                f"No median survival is given, because other outcomes ({quoted(self.competing)}) "
                "may compete with the event: the curve takes them as censoring, so it overstates "
                f"the share who have the event. Name those that do with {option('competing')}."
            )
        whom = self._whom(self.estimates.median.curve)
        what = f"{self._what} for {whom}" if whom else self._what
        origin, unit = self.estimates.from_origin, self.estimates.plan.unit
        parts = [self._corrected(what), self._in_the_population(what), self._uncorrected(what)]
        if origin is not None:  # who also show the hazard at the times before the others enter
            parts.insert(
                1 if self.evidence.doubts_independence else len(parts),
                f"The {origin.n:,} who enter at 0 need no correction, and their median survival is "
                f"{origin.median.text(unit)}.",
            )
        return " ".join(filter(None, parts))

    def caveats(self) -> list[str]:
        """What those medians rest on that no data can show."""
        if self.competing:
            return []
        plain, sensitivity = self.estimates.plain, self._sensitivity
        is_unseen = self.estimates.from_origin is None
        before_entry = [sensitivity.sentence()] if sensitivity is not None and is_unseen else []
        return before_entry + [_DROP_OUT] * (plain.n_events != plain.n)

    @property
    def _sensitivity(self) -> Sensitivity | None:
        return self.estimates.population.sensitivity

    def _corrected(self, what: str) -> str | None:
        found, unit = self.corrections, self.estimates.plan.unit
        if not found.medians:
            return None
        if span := self._range():
            names = listed([x.capitalize() for x in found.spanned])
            text = (
                f"Corrected for the dependence, the {what} is {span}, which spans the 95% "
                f"intervals of every copula that fits or nearly does ({names})."
            )
        else:
            each = [
                f"{x.text(unit)} with {name.capitalize()}'s" for name, x in found.medians.items()
            ]
            text = (
                f"Corrected for the dependence by each copula that fits, the {what} is "
                f"{listed(each)}; without every interval, no range is given."
            )
        if found.censoring.assumption == "residual":
            text += " The correction takes censoring as entry plus a follow-up."
        if self.evidence.spell.kind:
            text += " It does not remove the spell after entry, so it too may be biased."
        return text

    def _in_the_population(self, what: str) -> str | None:
        found, plan = self.estimates.population, self.estimates.plan
        if found.median is None:
            return None
        text = (
            "Allowing for the covariates, and for those who did not live to enter, the "
            f"population's {what} is {found.median.text(plan.unit)}"
        )
        if found.rests_on_few:
            text += ", but a few rows carry that curve (see the findings)"
        adjusted = self.evidence.smooth.adjusted
        if self.evidence.spell.kind or (adjusted is not None and adjusted.pvalue < LEVEL):
            text += ". That may be biased, since the covariates leave some dependence unexplained"
        elif found.ignores_crossing:
            text += ". That may be biased, since the hazards are not proportional"
        return f"{text}. {_FROM_TIME_0}"

    def _uncorrected(self, what: str) -> str:
        found, plan = self.estimates, self.estimates.plan
        curve, has_population = found.median.curve, found.population.median is not None
        how = " and ignoring the covariates" if has_population else ""
        text = f"Assuming independence{how}, the {what} is {found.median.text(plan.unit)}"
        if curve.median == np.inf and curve.end is not None:
            text += f"; follow-up ends at {plan.with_unit(curve.end)}"
        if found.is_thin:
            text += ", but a few rows decide that curve (see the findings)"
        if has_population and self.evidence.smooth.explains and not self.evidence.spell.kind:
            return f"{text}."
        if self.evidence.doubts_independence and not self.corrections.medians:
            withheld = self.corrections.withheld
            text += f". It may be biased, but no corrected median is given: {withheld}"
        return f"{text}."

    def content(self) -> dict[str, Any]:
        """The estimates, under their keys in the JSON."""
        found, corrections = self.estimates, self.corrections
        fit, population = corrections.fit, found.population.median
        best, intervals = next(iter(corrections.medians.values()), None), None
        if fit is not None and fit.variance:
            interval = fit.confidence_interval
            intervals = dict(alpha=interval("alpha"), tau=interval("tau"), c=interval("c"))
        return {
            "censoring": {"assumption": found.censoring.assumption, "test": found.censoring.test},
            "selection": corrections.choice,
            "fit": fit,
            "fit_intervals": intervals,
            "goodness_of_fit": corrections.checks,
            "population": found.population.result,
            "median": {
                "of": found.plan.curve_name,
                "conditional_on": found.median.curve.conditional_on,
                "range": corrections.range,
                "independence": found.median.curve.median,
                "independence_interval": found.median.interval,
                "population": population and population.curve.median,
                "population_interval": population and population.interval,
                "copula": best and best.curve.median,
                "copula_interval": best and best.interval,
                "families": {
                    name: {"median": x.curve.median, "interval": x.interval}
                    for name, x in corrections.medians.items()
                },
                "withheld": corrections.withheld,
                "sensitivity": self._sensitivity,
                "from_origin": found.from_origin,
            },
            "suggested_start": found.suggested_start,
            "incidence": None,
        }

    def panels(self) -> list[Callable[["Axes"], object]]:
        """The check of the likeliest copula, and the sensitivity."""
        checks = [x for x in self.corrections.checks.values() if not x.reason]
        panels: list[Callable[[Axes], object]] = [
            partial(x.plot, label=self.estimates.plan.entry) for x in checks[:1]
        ]
        return [*panels, self._sensitivity.draw] if self._sensitivity else panels

    def curves(self) -> Curves:
        """The curves whose medians are in the table."""
        plan = self.estimates.plan
        named = {label: median.curve for label, median in self._medians().items()}
        if plan.right_truncated:
            return Curves(named, plan.axes[0], "cumulative probability", [INDEPENDENCE])
        quantity = "survival without other outcomes" if self.competing else "survival"
        return Curves(named, plan.axes[1], quantity, [INDEPENDENCE])
