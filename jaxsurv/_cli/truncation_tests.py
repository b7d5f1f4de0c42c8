"""The tests of the truncation report: the rule they rest on, their table and their verdict."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import jaxsurv
from jaxsurv._cli.loading import Data
from jaxsurv._cli.report import LEVEL, finding, run_all, skipped_notes
from jaxsurv._options import MATTERS, TRUNCATION_WEIGHTS, left_uncorrected
from jaxsurv._results.display import Table, p_equals, pvalue_text, z_text
from jaxsurv._results.hypothesis_tests import TestResult, critical_value

KENDALL = {"tsai": "Tsai", "martin-betensky": "M & B", "jackknife": "tau (jackknife)"}
# Frank's weight under assumption B is in the paper's Table 4. It is quadratic, so larger samples
# get it only on request.
_ROWS_FOR_ASSUMPTION_B = 1000
_KEY = (
    "Positive association means that later entry goes with later exit. It makes z negative for the "
    "weights, and positive for tau."
)


def columns(data: Data, options: Namespace) -> dict[str, Any]:
    """The arguments that name a sample."""
    return {name: getattr(options, name) for name in ("entry", "time", "event")} | {
        "data": data.columns,
        "case_weights": data.counts,
    }


def is_censored(data: Data, options: Namespace) -> bool:
    """Whether anybody is."""
    return bool(options.event) and not data.columns[options.event].all()


def permutations(options: Namespace) -> dict[str, Any]:
    """The arguments that ask for them, if the user did."""
    return (
        {}
        if options.n_resamples is None
        else dict(n_resamples=options.n_resamples, seed=options.seed)
    )


def _jobs(data: Data, options: Namespace, boundary: str, strata: Any) -> dict[str, Any]:
    shared = columns(data, options) | dict(
        boundary=boundary, alternative=options.alternative, strata=strata
    )
    test = partial(
        jaxsurv.quasi_independence_test,
        **shared,
        variance=options.variance,
        ties=options.ties,
        max_work=options.max_work,
    )
    jobs: dict[str, Any] = {}
    for word in options.weight or TRUNCATION_WEIGHTS:
        try:
            weight: str | float = float(word)
        except ValueError:
            weight = word
        name = word.capitalize() if isinstance(weight, str) else f"rho {word}"
        name += " (B)" * (options.censoring == "residual")
        jobs[name] = partial(test, weight=weight, censoring=options.censoring or "independent")
    by_default = options.weight is None and options.censoring is None
    by_default &= np.isfinite(data.columns[options.entry]).all()
    if by_default and is_censored(data, options) and len(data.lines) <= _ROWS_FOR_ASSUMPTION_B:
        jobs["Frank (B)"] = partial(test, weight="frank", censoring="residual", ties="table")
    kendall = partial(jaxsurv.conditional_kendall_test, tied_censoring=options.tied_censoring)
    for variance in dict.fromkeys(("tsai", "martin-betensky", options.kendall_variance)):
        jobs[KENDALL[variance]] = partial(kendall, **shared, variance=variance)
    if asked := permutations(options):
        jobs["tau, permuted"] = partial(
            kendall, **shared, **asked, variance="tsai", max_work=options.max_work
        )
    return jobs


def _rejects(test: TestResult) -> bool:
    return test.pvalue < LEVEL


@dataclass(frozen=True)
class Tests:
    """The tests under one rule. The first decides, so that no p-value is picked from many."""

    boundary: str
    results: Mapping[str, Any]
    skipped: Mapping[str, str]
    published: "Tests | None" = None  # under the closed rule, if the report chose another

    @classmethod
    def run(cls, data: Data, options: Namespace, boundary: str, strata: Any = None) -> "Tests":
        """All of them."""
        return cls(boundary, *run_all(_jobs(data, options, boundary, strata), len(data.lines)))

    def rounded(self, data: Data, options: Namespace, strata: Any = None) -> "Tests":
        """Those under the rounded rule beside these; or these, if that rule leaves too little."""
        try:
            return replace(Tests.run(data, options, "rounded", strata), published=self)
        except jaxsurv.InputError:
            return self

    @property
    def first(self) -> Any:
        """The deciding test."""
        return next(iter(self.results.values()))

    def rules_disagree(self) -> bool:
        """Whether the rounded rule would move any z much, or change the deciding test's verdict."""

        def rounded_z(test: Any) -> float:
            return test.details.get("z_rounded", test.details.get("z_open", test.z))

        one_sided = self.first.alternative != "two-sided"
        critical = critical_value(1 - LEVEL * (1 + one_sided))
        flips = (abs(self.first.z) > critical) != (abs(rounded_z(self.first)) > critical)
        return flips or any(abs(rounded_z(x) - x.z) > MATTERS for x in self.results.values())

    def _may_be_rounding(self) -> bool:
        """Whether what the rounded rule leaves uncorrected could explain the rejection."""
        test = self.first
        slack = left_uncorrected(test.z - test.details.get("z_open", test.z))
        beyond = abs(test.z) - critical_value(1 - LEVEL)
        # Twice the usual remainder, which was up to 1.5 times as large with ages in 5-year bands.
        return self.boundary == "rounded" and _rejects(test) and slack > max(MATTERS, beyond / 2)

    @property
    def reject(self) -> bool:
        """Whether the report finds dependence."""
        return _rejects(self.first) and not self._may_be_rounding()

    def content(self) -> dict[str, Any]:
        """For JSON."""
        return {
            "boundary": self.boundary,
            "tests": self.results,
            "skipped": self.skipped,
            "published_tests": self.published and self.published.results,
        }

    def table(
        self, title: str, loglik: Mapping[str, float] | None = None, with_key: bool = True
    ) -> Table:
        """A column for each test."""
        tests = self.results.values()
        rows = [
            ("z", *(z_text(x.z) for x in tests)),
            ("p-value", *(pvalue_text(x.pvalue) for x in tests)),
            ("association", *(x.direction or "none" for x in tests)),
        ]
        if loglik is not None:
            values = [loglik.get(name.lower(), np.nan) for name in self.results]
            rows.append(("log-likelihood", *("" if np.isnan(x) else f"{x:.3f}" for x in values)))
        notes = [_KEY * with_key, *dict.fromkeys(x.reason for x in tests)]
        if self.published is not None:
            closed = [self.published.results.get(name) for name in self.results]
            rows.append(("z, closed rule", *(z_text(x.z) if x else "" for x in closed)))
            rows.append(("p, closed rule", *(pvalue_text(x.pvalue) if x else "" for x in closed)))
            notes.append("The closed rule is the published one. It suits truly discrete time.")
        header = ("", *self.results)
        title += ", tied entries averaged" * (self.first.options.get("ties") == "average")
        return Table(
            f"{title} ({self.boundary} rule)", rows, header, notes + skipped_notes(self.skipped)
        )

    def verdict(self, options: Namespace) -> str:
        """What the deciding test shows, and what qualifies it."""
        (name, first), *others = self.results.items()
        subject = f"{options.entry!r} and {options.time!r}"
        if self._may_be_rounding():
            return (
                f"The times are too coarse to tell whether {subject} are associated: the {name} "
                f"test gives {p_equals(first.pvalue)}, but with so many rows rounding alone can."
            )
        sentences = [finding(first, subject, f"{name} test")]
        if self.reject and not options.right_truncated:
            when = "later" if first.direction == "positive" else "sooner"
            sentences.append(f"Of those at risk together, later entrants have the event {when}.")
        if self.reject:
            sentences.append(
                "The cause may be confounding: a factor such as calendar period, sex or stage that "
                "affects both."
                + " Adjust for such factors with --covariates."
                * (not options.covariates)
            )
        differ = [name for name, x in others if _rejects(x) != _rejects(first) and not x.reason]
        if differ and not first.reason:
            sentences.append(f"At the 5% level these tests disagree: {', '.join(differ)}.")
        if self.published is not None and name in self.published.results:
            sentences.append(
                "Tied times matter here, so this takes them as rounded; the published rule, which "
                f"suits truly discrete time (--boundary closed), gives "
                f"{p_equals(self.published.results[name].pvalue)}."
            )
        elif self.boundary != "rounded" and options.tied_censoring == "omit":
            doubt = "This depends on the boundary rule: for rounded times use --boundary rounded."
            sentences += [doubt] * self.rules_disagree()
        return " ".join(sentences)
