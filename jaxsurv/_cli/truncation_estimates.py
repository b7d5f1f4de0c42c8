"""The estimates of the truncation report: which fit suits, and which medians may be quoted."""

from argparse import Namespace
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import jaxsurv
from jaxsurv._cli.loading import Data
from jaxsurv._cli.report import in_flags, skipped_notes
from jaxsurv._cli.truncation_tests import Tests, columns, is_censored
from jaxsurv._errors import InputError, WorkLimitError
from jaxsurv._options import CENSORING_LEVEL, COPULAS, FIT_METHODS
from jaxsurv._results.curves import Curve, median_text
from jaxsurv._results.display import Table, number, p_equals, with_interval

_CHOICE = "copula choice"
# Families this close to the best, in log-likelihood, cannot be told from it.
_AS_GOOD = 2.0
_PUBLISHED_FIT = {"method": FIT_METHODS[0], "floor_exponent": 0.1, "floor_scale": 1.0}
_CAVEAT = (
    "A correction assumes that the copula also holds where nobody can be observed. It does not "
    "remove other kinds of entry bias, such as selection on health or changes over calendar time."
)


def _advises_a_start(caution: str) -> bool:
    return "start=" in caution


@dataclass(frozen=True)
class Censoring:
    """The test of censoring against entry, the assumption used, and a sentence on both."""

    test: Any
    assumption: str
    sentence: str | None

    @property
    def related(self) -> bool:
        """Whether the test fires."""
        return self.test is not None and self.test.pvalue < CENSORING_LEVEL


def check_censoring(
    data: Data, options: Namespace, boundary: str, inherited: str | None
) -> Censoring:
    """The flags decide, then the choice ``inherited`` from all the rows, then the test."""
    tuned = any(getattr(options, name) != value for name, value in _PUBLISHED_FIT.items())
    asked = "independent" if tuned else options.censoring
    if not is_censored(data, options):
        return Censoring(None, asked or "independent", None)
    test = jaxsurv.censoring_test(**columns(data, options), boundary=boundary)
    related = test.pvalue < CENSORING_LEVEL
    assumption = asked or ("residual" if related else inherited or "independent")
    if test.reason:
        found = "Censoring cannot be tested against entry."
    else:
        found = f"Censoring is {'' if related else 'not clearly '}related to entry"
        found += f" ({p_equals(test.pvalue)})."
    if assumption == "residual":
        used = "The estimates take it as entry plus a follow-up, and the fit is by full likelihood"
    else:
        used = "The estimates take it as independent of entry, and the fit is the published one"
    if tuned:
        used += ", to which --method and the floor belong"
    elif asked:
        used += ", as asked"
    elif assumption == "residual" and not related:
        used += ", as for all the rows"
    return Censoring(test, assumption, f"{found} {used}.")


@dataclass(frozen=True)
class Median:
    """One curve's median, to quote."""

    curve: Curve
    interval: tuple[float, float] | None

    @classmethod
    def of(cls, curve: Curve) -> "Median":
        """With its interval, if the curve has errors."""
        return cls(curve, curve.median_interval() if curve._has_intervals() else None)

    def text(self, unit: str | None) -> str:
        """For people to read."""
        return median_text(self.curve.median, self.interval, unit)


class Estimates:
    """The product-limit curves, the choice of copula, and the corrections that hold up."""

    def __init__(
        self, data: Data, options: Namespace, tests: Tests, censoring: Censoring, explained: bool
    ) -> None:
        """``explained`` says that an adjusted test finds no dependence."""
        self._options, self._unit, self.censoring = options, data.unit, censoring
        self._which = "entry_cdf" if options.right_truncated else "survival"
        self._shared: Any = columns(data, options) | dict(
            boundary=tests.boundary, censoring=censoring.assumption, start=options.start
        )
        # The full likelihood has no tables; --ties then applies to the tests alone.
        self._ties = options.ties if censoring.assumption == "independent" else "table"
        self.plain = jaxsurv.lynden_bell(**self._shared)
        self.median = Median.of(getattr(self.plain, self._which))
        self.notes: list[str | None] = []
        self.skipped: dict[str, str] = {}
        self._thin, self._steadier = self._check_edge(data)
        self.choice, self.fit, *self._rivals = self._choose(tests.reject and not explained)
        self.withheld = self._why_withheld(tests, explained)
        self.corrected: dict[str, Median] = {}
        if not self.withheld:
            sound = [self.fit, *(fit for fit in self._rivals if not self._is_fragile(fit))]
            self.corrected = {x.copula: Median.of(getattr(x, self._which)) for x in sound}
            self.notes += [
                f"The {x.copula.capitalize()} copula fits about as well, but its median is "
                "withheld. " + (x.reason or "A few rows decide its curve.")
                for x in self._rivals
                if self._is_fragile(x)
            ]
            self.notes.append(_CAVEAT)

    def _check_edge(self, data: Data) -> tuple[str | None, Any]:
        """Whether a few rows at the observable edge decide the curve; the result without them."""
        options = self._options
        if not options.right_truncated:
            start = self.plain.suggested_start
            if start is None:
                self.notes.append(self.plain.reason)
                return None, None
            if start > self.plain.survival.times[-1]:
                return self.plain.reason, None
            return self.plain.reason, jaxsurv.lynden_bell(**self._shared | {"start": start})
        # In reversed time, right truncation is delayed entry.
        mirrored = (-data.columns[name] for name in (options.time, options.entry))
        start = jaxsurv.lynden_bell(
            *mirrored, boundary=self.plain.boundary, case_weights=data.counts
        ).suggested_start
        if start is None:
            return None, None
        return (
            f"The largest values of {options.entry!r} can be compared with so few rows that they "
            f"decide the whole curve. Leave out the rows above {0 - start:g} for a steadier one."
        ), None

    def _choose(self, with_rivals: bool) -> tuple[Any, ...]:
        """The choice, the likeliest family's fit, and those of the families that are as good."""
        options = self._options
        candidates = list(dict.fromkeys(options.copula or COPULAS[:3]))
        try:
            choice = jaxsurv.select_copula(
                **self._shared, candidates=candidates, ties=self._ties, max_work=options.max_work
            )
        except InputError as error:
            self.skipped[_CHOICE] = in_flags(str(error))
            return None, None
        self.notes += choice.reasons.values()
        usable = [name for name in candidates if name not in choice.reasons]
        fits: list[Any] = []
        for name in sorted(usable, key=choice.loglik.__getitem__, reverse=True):
            behind = choice.loglik[fits[0].copula] - choice.loglik[name] if fits else 0
            if fits and (not with_rivals or behind > _AS_GOOD):
                break
            fits += filter(None, [self._fit(name)])
        return choice, *(fits or [None])

    def _fit(self, name: str) -> Any:
        """None if the family has no solution, or costs too much even without errors."""
        options = self._options
        given = {x: getattr(options, x) for x in (*_PUBLISHED_FIT, "max_work")}
        fit = partial(
            jaxsurv.fit_truncation_copula, **self._shared, **given, ties=self._ties, copula=name
        )
        for variance in (options.variance, None):
            try:
                found = fit(variance=variance)
            except WorkLimitError as error:
                what = f"the {name} fit" + "'s intervals" * bool(variance)
                self.notes += skipped_notes({what: str(error)})
                continue
            if np.isfinite(found.c):
                return found
            self.notes.append(found.reason)
            break
        return None

    def _rests_on_few(self, fit: Any) -> bool:
        if self._options.right_truncated:
            return bool(self._thin)
        return any(map(_advises_a_start, fit.cautions))

    def _is_fragile(self, fit: Any) -> bool:
        return bool(fit.reason) or self._rests_on_few(fit)

    def _why_withheld(self, tests: Tests, explained: bool) -> str | None:
        """Why no corrected median may be quoted."""
        fit = self.fit
        if not tests.reject:
            return "the test finds no dependence to correct"
        if explained:
            return (
                "the adjusted test finds no dependence; estimate survival within groups, with --by"
            )
        if fit is None:
            return "no copula could be fitted"
        if self.censoring.related and fit.censoring != "residual":
            return "this fit assumes that censoring is unrelated to entry"
        if self._rests_on_few(fit):
            return "the few rows that decide the curve decide the fit too"
        if fit.reason:
            return f"the {fit.copula.capitalize()} fit is not sound (see the notes)"
        if self.choice.best == "independence":
            return "no copula fits significantly better than independence"
        if (fit.tau > 0) != (tests.first.direction == "positive"):
            return "the fitted copula and the test disagree on the direction"
        return None

    def doubts(self) -> list[str]:
        """What the user is warned of."""
        cautions = [x for result in (self.plain, self.fit) if result for x in result.cautions]
        # The library's advice on where to start is about the survival curve, and given once.
        own = [x for x in cautions if not _advises_a_start(x)]
        return list(filter(None, [self._thin, *own, self.fit and self.fit.reason]))

    @property
    def _what(self) -> str:
        options = self._options
        return f"median of {options.entry!r}" if options.right_truncated else "median survival"

    def _time(self, value: Any) -> str:
        return " ".join(filter(None, (number(value, 5), self._unit)))

    def _condition(self, curve: Curve) -> str:
        if self._options.right_truncated:
            return f"values up to {self._time(curve.conditional_on)}"
        if curve.conditional_on is None:
            return "all subjects"
        return f"those alive at {self._time(curve.conditional_on)}"

    def table(self, tau: Any, doubts: list[str]) -> Table:
        """The estimates, with every note on them."""
        curve, fit, unit = self.median.curve, self.fit, self._unit
        rows = [
            ("conditional Kendall's tau", with_interval(tau.statistic, tau.confidence_interval()))
        ]
        rows.append(("the curves are for", self._condition(curve)))
        rows += [("follow-up ends at", self._time(curve.end))] * (curve.end is not None)
        rows.append((f"{self._what}, assuming independence", self.median.text(unit)))
        rows += [
            (f"{self._what}, with the {name.capitalize()} copula", median.text(unit))
            for name, median in self.corrected.items()
        ]
        if fit is not None:
            loglik = {name: x for name, x in self.choice.loglik.items() if np.isfinite(x)}
            best = max(loglik.values())
            behind = (f"{name.capitalize()} {x - best:.1f}" for name, x in loglik.items())
            rows += [("log-likelihood, less the best", ", ".join(behind))] * (len(loglik) > 1)
            rows.append(("likeliest copula", fit.copula.capitalize()))
            labels = ("alpha", "its tau, before truncation", "inclusion probability c")
            names = ("alpha", "tau", "c")
            rows += [(f"  {x}", fit._line(name)) for x, name in zip(labels, names, strict=True)]
        notes = [self.censoring.sentence, *skipped_notes(self.skipped), *self.notes, *doubts]
        return Table("Estimates", rows, notes=[in_flags(x) for x in dict.fromkeys(notes) if x])

    def sentences(self, rejected: bool) -> str:
        """The medians that may be quoted."""
        curve, unit = self.median.curve, self._unit
        text = (
            f"Assuming independence, the {self._what} for {self._condition(curve)} is "
            f"{self.median.text(unit)}"
        )
        if curve.median == np.inf and curve.end is not None:
            text += f"; follow-up ends at {self._time(curve.end)}"
        if self._steadier is not None:
            later = self._steadier.survival
            text += (
                f", but a few early exits decide that curve; for {self._condition(later)} it is "
                f"{Median.of(later).text(unit)}"
            )
        elif self._thin:
            text += ", but a few rows decide that curve (see the notes)"
        if self.corrected:
            first, *rivals = (
                f"{median.text(unit)} with the {name.capitalize()} copula"
                for name, median in self.corrected.items()
            )
            text += f". Corrected for the dependence it is {first}"
            if rivals:
                verb = "fits" if len(rivals) == 1 else "fit"
                text += f", and {' and '.join(rivals)}, which {verb} about as well"
            if self.censoring.assumption == "residual":
                text += ". The correction takes censoring as entry plus a follow-up"
        elif rejected:
            text += f". It may be biased, but no corrected median is given: {self.withheld}"
        return f"{text}."

    def content(self) -> dict[str, Any]:
        """For JSON."""
        fit, best = self.fit, next(iter(self.corrected.values()), None)
        intervals = fit and fit.variance and ("alpha", "tau", "c")
        return {
            "censoring": {"assumption": self.censoring.assumption, "test": self.censoring.test},
            "selection": self.choice,
            "fit": fit,
            "fit_intervals": intervals and {x: fit.confidence_interval(x) for x in intervals},
            "median": {
                "of": self._which,
                "conditional_on": self.median.curve.conditional_on,
                "independence": self.median.curve.median,
                "independence_interval": self.median.interval,
                "copula": best and best.curve.median,
                "copula_interval": best and best.interval,
                "families": {
                    name: {"median": x.curve.median, "interval": x.interval}
                    for name, x in self.corrected.items()
                },
                "withheld": self.withheld,
            },
            "suggested_start": None
            if self._options.right_truncated
            else self.plain.suggested_start,
        }

    def curves(self) -> dict[str, Curve]:
        """For the plot."""
        corrected = self.corrected.items()
        return {"assuming independence": self.median.curve} | {
            f"with the {name.capitalize()} copula": x.curve for name, x in corrected
        }
