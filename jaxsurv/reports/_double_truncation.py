"""``reports.double_truncation``, and the hazard ratios that it shares with right truncation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from jaxsurv._double_truncation.calls import cox, npmle, taus
from jaxsurv._double_truncation.calls.npmle import DoubleTruncationFit
from jaxsurv._double_truncation.calls.sample import CheckedWindows
from jaxsurv._double_truncation.calls.taus import DoubleTruncationResult
from jaxsurv._errors import InputError
from jaxsurv._files.options import Reading
from jaxsurv._files.roles import Roles
from jaxsurv._findings import Code
from jaxsurv._inputs.checking import Column, Source
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._inputs.messages import quoted
from jaxsurv._inputs.missing import Handling
from jaxsurv._options import REPORT_MAX_WORK, Boundary, DoubleVariance, Missing
from jaxsurv._regression.calls.cox_result import CoxFit
from jaxsurv._results.curves import median_text
from jaxsurv._wording import option
from jaxsurv.reports._arguments import Data, Names, require
from jaxsurv.reports._cox import ratios_sentence
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._report import Report, assemble, in_64_bits
from jaxsurv.reports._section import (
    LEVEL,
    Section,
    association_sentence,
    not_computed,
    own_findings,
    result_table,
    run_all,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COX = "Cox's model in windows"


@in_64_bits
def double_truncation(
    lower: Column | None,
    time: Column,
    upper: Column | None,
    *,
    data: Data = None,
    covariate: Column | None = None,
    covariates: Any = None,
    formula: str | None = None,
    categorical: str | Sequence[str] | None = None,
    by: Column | None = None,
    variance: DoubleVariance = "unbiased",
    boundary: Boundary | None = None,
    case_weights: Column | None = None,
    missing: Missing = "raise",
    max_work: float | None = REPORT_MAX_WORK,
    **reading: Unpack[Reading],
) -> Report:
    """Test and estimate a time that is seen only between two limits.

    Parameters
    ----------
    lower, time, upper
        The least time that could have been seen, the time, and the most. One limit may be None.
    covariate
        A column of numbers or of categories, to test the time against too.
    covariates, categorical
        Columns whose hazard ratios to estimate, by ``jaxsurv.fit_double_truncation_cox``; and those
        whose numbers stand for categories.

    The other arguments are those of ``jaxsurv.double_truncation_test``.
    """
    require(time=time)
    names = Names(data)
    lower, time, upper, covariate, counts, by = names.each(
        lower=lower, time=time, upper=upper, covariate=covariate, case_weights=case_weights, by=by
    ).values()
    if lower == upper or time in (lower, upper):
        raise InputError(
            f"Name the limits with {option('lower')}, {option('upper')} or both, each a column of "
            "its own."
        )
    every, codes = names.covariates(covariates, categorical, formula).values()
    if own := [name for name in every if name in (time, lower, upper)]:
        raise InputError(f"{quoted(own)} is the time or a limit, so it cannot be a covariate.")
    numbers = dict.fromkeys([covariate, *every])
    roles = Roles(
        [time, lower, upper],
        covariates=[name for name in numbers if name not in (time, lower, upper, *codes)],
        categories=codes,
        counts=counts,
        by=by,
        infinite={lower: -np.inf, upper: np.inf},
        may_be_censored=False,
    )
    source = names.read(roles, reading)
    given = names.read_covariates(source, every)
    against = _as_numbers(source, covariate)
    others: dict[str, Any] = dict(covariate=covariate, covariates=given, case_weights=counts)
    columns = CheckedWindows.check(lower, time, upper, source, Handling(missing), **others).columns
    test = taus.Options(variance=variance, boundary=boundary, max_work=max_work)
    plan = _Plan(time, against, given, source.unit, source.axis(time), test)
    return assemble("double-truncation", source, columns, plan.analyse, plan.stratify)


def _as_numbers(source: Source, covariate: str | None) -> str | None:
    """Make two categories 0 and 1, and return what the time is then tested against."""
    column: Any = source.get(covariate or "")
    if not isinstance(column, pd.Categorical) or len(column.categories) > 2:
        return covariate and repr(covariate)
    source[covariate or ""] = np.where(column.codes < 0, np.nan, column.codes)
    return f"{covariate!r} = {column.categories[-1]!r}"


@dataclass(frozen=True)
class _Plan:
    time: str
    against: str | None  # the covariate, as a sentence names it
    covariates: Covariates
    unit: str | None
    axis: str
    test: taus.Options

    def _run(self, sample: CheckedWindows) -> tuple[Boundary, dict[str, Any], dict[str, str]]:
        """The rule that the estimate or else the test took, the results, and what was skipped."""
        test, columns = self.test, sample.columns
        jobs: dict[str, Callable[[], Any]] = {"test": partial(taus.run, sample, test)}
        if self.against:
            jobs["covariate_test"] = partial(taus.run, sample, replace(test, has_covariate=True))
        if "strata" not in columns.values:
            options = npmle.Options(boundary=test.boundary, max_work=test.max_work)
            jobs["fit"] = partial(npmle.run, sample, options)
        found, skipped = run_all(jobs, len(columns))
        rules = [
            x.boundary if name == "fit" else x.options["boundary"] for name, x in found.items()
        ]
        return [test.boundary or "closed", *rules][-1], found, skipped

    def _verdict(self, found: Mapping[str, Any]) -> list[str]:
        others = {"test": "its limits", "covariate_test": self.against}
        return [
            association_sentence(found[name], f"{self.time!r} and {other}", "chi-square test")
            for name, other in others.items()
            if name in found
        ]

    def stratify(self, columns: Columns, overall: Section | None) -> Section:
        """The tests, summed over the groups."""
        boundary, found, skipped = self._run(CheckedWindows(columns))
        return Section(
            {"boundary": boundary, **found, "skipped": skipped},
            list(map(result_table, found.values())),
            " ".join(self._verdict(found)) or "No test could be made: see the findings.",
            [*own_findings(*found.values()), *not_computed(skipped)],
        )

    def analyse(self, columns: Columns, overall: Section | None) -> Section:
        """The tests and the estimate."""
        boundary, found, skipped = self._run(sample := CheckedWindows(columns))
        fit, test = found.get("fit"), found.get("test")
        n = next((x.n for x in reversed(found.values())), columns.subjects())
        sentences = [*self._verdict(found), *self._estimate(fit, test)]
        results = {name: found.get(name) for name in ("test", "covariate_test", "fit")}
        curves = {"assuming independence": fit.cdf} if fit and fit.converged else None
        section = Section(
            {"n": n, "boundary": boundary, **results, "skipped": skipped},
            list(map(result_table, found.values())),
            " ".join(sentences),
            [*own_findings(*found.values()), *not_computed(skipped)],
            Curves(curves, self.axis, "cumulative probability") if curves else None,
            lambda: _panels(test, fit, self.axis),
            excluded={
                "on_limit": (columns.subjects() - n, f"on a limit, under the {boundary} rule")
            },
        )
        return with_effects(
            section, sample, self.covariates, self.test.boundary, self.test.max_work, fit
        )

    def _estimate(
        self, fit: DoubleTruncationFit | None, test: DoubleTruncationResult | None
    ) -> list[str]:
        if fit is None or not fit.converged:
            return ["There is no estimate of the distribution: see the findings."]
        median = median_text(fit.cdf.median, fit.cdf.median_interval(), self.unit)
        sentences = [f"Assuming independence, the median of {self.time!r} is {median}."]
        if test and test.pvalue < LEVEL:
            sentences.append("It may be biased by the dependence.")
        if any(x.code != Code.ROUGH_INTERVAL.text for x in own_findings(fit)):
            sentences.append("See the findings before you quote it.")
        return sentences


def _panels(
    test: DoubleTruncationResult | None, fit: DoubleTruncationFit | None, axis: str
) -> list[Callable[["Axes"], object]]:
    from jaxsurv._results.plots.curves import plot_inclusion

    panels: list[Callable[[Axes], object]] = [test.plot] if test and not test.reason else []
    return [*panels, partial(plot_inclusion, fit, axis)] if fit and fit.converged else panels


def with_effects(
    section: Section,
    sample: CheckedWindows,
    covariates: Covariates,
    boundary: Boundary | None,
    max_work: float | None,
    npmle: DoubleTruncationFit | None = None,
) -> Section:
    """The section, with Cox's model if there are covariates."""
    job = partial(
        cox.run, sample, covariates, cox.Options(boundary=boundary, max_work=max_work), npmle
    )
    found, skipped = run_all({_COX: job} if covariates.names else {}, len(sample.columns))
    return _joined(section, found.get(_COX), skipped)


def _in_full(section: Section, fit: CoxFit | None, skipped: dict[str, str]) -> Section:
    assert section.fuller is not None
    return _joined(section.fuller(), fit, skipped)


def _joined(section: Section, fit: CoxFit | None, skipped: dict[str, str]) -> Section:
    fitted, sentence = [fit] if fit is not None and not fit.reason else [], ""
    if fit is not None and fitted:
        sentence = f" {ratios_sentence(fit)}"
        sentence += " See the findings before you quote a ratio." if own_findings(fit) else ""
    elif fit is not None or skipped:
        sentence = " There are no hazard ratios: see the findings."
    return replace(
        section,
        content=section.content | {"cox": fit},
        tables=[*section.tables, *(x._ratio_table() for x in fitted)],
        conclusion=section.conclusion + sentence,
        findings=[*section.findings, *own_findings(fit), *not_computed(skipped)],
        panels=lambda: [*section.panels(), *(x.plot for x in fitted)],
        fuller=section.fuller and partial(_in_full, section, fit, skipped),
    )
