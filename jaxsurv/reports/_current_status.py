"""``reports.current_status``."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from jaxsurv._core import host
from jaxsurv._current_status.calls import copula_fit, independence
from jaxsurv._current_status.calls import curve as status_curve
from jaxsurv._current_status.calls.covariates import AdjustedStatusResult, adjust, by_label
from jaxsurv._current_status.calls.sample import CheckedStatus, are_exact, in_bands
from jaxsurv._errors import InputError, UnsuitedError
from jaxsurv._files.options import Reading
from jaxsurv._files.roles import Roles
from jaxsurv._findings import Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, require_events
from jaxsurv._inputs.covariates import Covariates
from jaxsurv._inputs.missing import Handling
from jaxsurv._options import (
    REPORT_MAX_WORK,
    Association,
    CopulaName,
    CurrentStatusMethod,
    CurrentStatusWeight,
    Missing,
    Monitoring,
)
from jaxsurv._results.association import AssociationFit, Families
from jaxsurv._results.curves import Curve, median_text
from jaxsurv._results.display import Table, number
from jaxsurv._results.hazard_ratios import ratio_table
from jaxsurv._results.hypothesis_tests import TestResult
from jaxsurv._wording import option
from jaxsurv.copulas import Copula
from jaxsurv.reports._arguments import Data, Names, require
from jaxsurv.reports._association import compare_taus, families_for, led_by_tau, tau_sentence
from jaxsurv.reports._curves import Curves
from jaxsurv.reports._report import Report, assemble, in_64_bits
from jaxsurv.reports._section import (
    Section,
    association_sentence,
    not_computed,
    own_findings,
    qualified,
    run_all,
    tests_table,
)

# Beyond this, there are too many pairs of outcomes to read.
_MOST_OUTCOMES = 5
# Times look like bands if there are at most this many, with at least this many subjects at each.
_MOST_BANDS, _FEWEST_IN_BAND = 25, 5
_EFFECTS = "Effects on onset"


@in_64_bits
def current_status(
    time: Any,
    status: Any,
    *,
    data: Data = None,
    by: Column | None = None,
    bands: Sequence[float] | Literal["exact"] | None = None,
    covariates: Any = None,
    formula: str | None = None,
    categorical: str | Sequence[str] | None = None,
    copula: CopulaName | Copula | Sequence[CopulaName | Copula] | None = None,
    method: CurrentStatusMethod = "residual",
    weight: CurrentStatusWeight | None = None,
    monitoring: Monitoring | None = None,
    bias_adjust: bool = True,
    alternative: Association = "two-sided",
    n_resamples: int | None = None,
    seed: int | None = None,
    case_weights: Column | None = None,
    missing: Missing = "raise",
    max_work: float | None = REPORT_MAX_WORK,
    **reading: Unpack[Reading],
) -> Report:
    """From one examination of each subject, estimate when outcomes begin, and their association.

    Parameters
    ----------
    time, status
        The column of monitoring times, or one for each outcome; and the columns that say whether
        each outcome had happened by then. A single outcome gets its curve and any hazard ratios.
    categorical
        Covariates whose numbers stand for categories.
    copula
        The families for Kendall's tau, as for ``jaxsurv.fit_current_status_copula``. By default
        Clayton's, Frank's and Gumbel's are compared.

    The other arguments are those of ``jaxsurv.current_status_test``.
    """
    require(time=time, status=status)
    names = Names(data)
    times, statuses = names.several("time", time), names.several("status", status)
    if len(times) not in (1, len(statuses)):
        raise InputError(f"Name one column with {option('time')}, or one for each status.")
    if len(statuses) == 1:
        _refuse_for_one_outcome(
            copula=copula is not None,
            method=method != "residual",
            weight=weight is not None,
            monitoring=monitoring is not None,
            bias_adjust=not bias_adjust,
            alternative=alternative != "two-sided",
            n_resamples=n_resamples is not None,
            seed=seed is not None,
        )
    named = names.each(counts=case_weights, by=by)
    every, codes = names.covariates(covariates, categorical, formula).values()
    numbers = [name for name in every if name not in codes]
    source = names.read(
        Roles(
            times, statuses, covariates=numbers, categories=codes, may_count_events=True, **named
        ),
        reading,
    )
    given = names.read_covariates(source, every)

    def checked(times: Sequence[str], statuses: Sequence[str], **others: Any) -> Columns:
        others |= dict(case_weights=named["counts"], matrices=True, may_count_events=True)
        return CheckedStatus.check(times, statuses, source, Handling(missing), **others).columns

    columns = checked(times, statuses, covariates=given)
    # An outcome's own curve needs neither the other outcomes nor the covariates.
    alone = [
        checked([x], [y])
        if columns.n_dropped and source[y][np.isfinite(source[x] + source[y])].any()
        else None
        for x, y in zip(itertools.cycle(times), statuses, strict=False)
    ]
    test = independence.Options(
        method=method,
        weight=weight,
        n_resamples=independence.Options.n_resamples if n_resamples is None else n_resamples,
        seed=seed,
        bias_adjust=bias_adjust,
        monitoring=monitoring,
        alternative=alternative,
        bands=bands,
        has_covariates=bool(given.names),
        max_work=max_work,
    )
    plan = _Plan(statuses, alone, source.axis(", ".join(times)), test, copula, given)
    stratify = plan.associate if len(statuses) > 1 else None
    return assemble(
        "current-status",
        source,
        columns,
        plan.analyse,
        stratify,
        compare=compare_taus if len(statuses) == 2 else None,
    )


def _refuse_for_one_outcome(**is_given: bool) -> None:
    if unused := [option(name) for name, given in is_given.items() if given]:
        raise InputError(
            f"With one outcome there is no association to test, so leave out {' and '.join(unused)}"
            f", or name a second column with {option('status')}."
        )


@dataclass(frozen=True)
class _Plan:
    statuses: Sequence[str]
    alone: Sequence[Columns | None]  # each outcome's rows, if some lack the other columns
    axis: str
    test: independence.Options
    copula: Families | None
    covariates: Covariates

    def analyse(self, columns: Columns, overall: Section | None) -> Section:
        """Each outcome's prevalence and distribution, and their association."""
        require_events(columns, "status")
        n, curves, outcomes, rows = columns.subjects(), {}, [], []
        for place, (name, own) in enumerate(zip(self.statuses, self.alone, strict=True)):
            if own is not None and overall is not None:
                own = own.subset(np.flatnonzero(own["by"] == columns["by"][0]))
            own, place = (columns, place) if own is None else (own, 0)
            time = np.broadcast_to(self._times(own), own["status"].shape)[:, place]
            status, seen = own["status"][:, place], own.subjects()
            if events := own.subjects(status):
                one = replace(own, values=own.values | {"time": time, "status": status})
                curves[name] = status_curve.run(CheckedStatus(one))
            median = curves[name].median if events else math.inf
            outcomes.append({"name": name, "n": seen, "events": events, "median": median})
            counts = (number(seen), number(events), f"{events / seen:.1%}")
            rows.append((name, *counts, median_text(median)))
        header = ("outcome", "examined", "events", "prevalence", "median onset")
        table = Table(f"{n:,} subjects", rows, header)
        if len(outcomes) > 1:
            section = self.associate(columns, overall)
        else:
            section = self._alone(columns, curves[self.statuses[0]])
        return replace(
            section,
            content={"n": n, "outcomes": outcomes} | section.content,
            tables=[table, *section.tables],
            curves=Curves(curves, self.axis, "cumulative probability"),
        )

    def _times(self, columns: Columns) -> np.ndarray:
        """The monitoring times. A band is placed at its middle, whatever was recorded for it."""
        time, edges = in_bands(columns, self.test.bands)
        return time if edges is None else ((edges[:-1] + edges[1:]) / 2)[time.astype(int)]

    def _alone(self, columns: Columns, curve: Curve) -> Section:
        name, last = self.statuses[0], curve.times[-1]
        conclusion = f"By {number(last)}, an estimated {curve(last):.0%} have had {name!r}."
        if math.isfinite(curve.median):
            conclusion = f"Half of the subjects have had {name!r} by {number(curve.median)}."
        if not self.covariates.names:
            return Section({}, [], conclusion)
        findings = Findings("the hazard ratios")
        sample = CheckedStatus(columns)
        effects = adjust(sample, sample.ranked(self.test.bands), self.covariates, findings)[1]
        return Section(
            effects, [ratio_table(_EFFECTS, by_label(**effects))], conclusion, list(findings)
        )

    def associate(self, columns: Columns, overall: Section | None) -> Section:
        """Kendall's tau of each two outcomes, followed by the test."""
        families = families_for(self.copula, overall)
        pairs = list(itertools.combinations(range(len(self.statuses)), 2))
        named = [" and ".join(repr(self.statuses[j]) for j in pair) for pair in pairs]

        def fit(pair: tuple[int, int]) -> AssociationFit:
            if len(self.statuses) > _MOST_OUTCOMES:
                raise UnsuitedError(f"Name at most {_MOST_OUTCOMES} outcomes to have their taus.")
            time, status = (columns[name] for name in ("time", "status"))
            two = {"time": time[:, pair] if time.shape[1] > 1 else time, "status": status[:, pair]}
            own = replace(columns, values=columns.values | two)
            options = copula_fit.Options(
                copula=families, bands=self.test.bands, max_work=self.test.max_work
            )
            return copula_fit.run(CheckedStatus(own), options)

        test = independence.run(CheckedStatus(columns), self.covariates, self.test)
        jobs = {f"tau of {x}": partial(fit, pair) for x, pair in zip(named, pairs, strict=True)}
        fits, skipped = run_all(jobs, len(columns))
        section = self._tested(columns, test)
        section = replace(section, findings=[*section.findings, *not_computed(skipped)])
        aside = ", not allowing for the covariates," if self.covariates.names else ""
        if len(pairs) == 1:
            return led_by_tau(section, next(iter(fits.values()), None), named[0] + aside)
        return _with_pairs(section, dict(zip(named, map(fits.get, jobs), strict=True)), aside)

    def _tested(self, columns: Columns, test: TestResult) -> Section:
        method, seed = test.options["method"], None if test.seed is None else f"seed {test.seed}"
        label = ", ".join(filter(None, (method, test.options["weight"], seed)))
        given = " given the covariates" if self.covariates.names else ""
        title = f"Test of independence{given}"
        title += "" if test.reason else f": chi-square {test.chi_square:.3f} on 1 degree of freedom"
        tables = [replace(tests_table(title, {label: test}), notes=[self._on_bands(columns)])]
        if isinstance(test, AdjustedStatusResult):
            tables.append(ratio_table(_EFFECTS, by_label(test.hazard_ratios, test.references)))
        *first, last = map(repr, self.statuses)
        subject = f"the onset times of {', '.join(first)} and {last}"
        sentence = association_sentence(test, subject, f"{method} test{given}")
        return Section({"test": test}, tables, qualified(sentence, test), own_findings(test))

    def _on_bands(self, columns: Columns) -> str | None:
        """Suggest bands where a few times hold everybody."""
        if are_exact(self.test.bands):
            return None
        if self.test.bands is not None:
            edges = np.asarray(self.test.bands, float)
            return f"Times are taken in bands, with edges at {number(edges)}."
        if columns["time"].shape[1] > 1:
            return None
        distinct = len(host.sort_column(columns["time"][:, 0]).distinct)
        if distinct > min(_MOST_BANDS, columns.subjects() / _FEWEST_IN_BAND):
            return None
        return (
            f"There are only {distinct} different times. If they stand for bands, such as age "
            f"groups, give the edges with {option('bands')}."
        )


def _with_pairs(section: Section, fits: Mapping[str, AssociationFit | None], aside: str) -> Section:
    """For more than two outcomes: a row for each two, and a sentence on the strongest."""
    found = {name: fit for name, fit in fits.items() if fit is not None}
    section = replace(section, content=section.content | {"pairwise": found})
    if not found:
        return section
    rows = [(name, fit.copula, fit._line("tau")) for name, fit in found.items()]
    table = Table("Strength of association", rows, ("outcomes", "best copula", "Kendall's tau"))
    name = max(found, key=lambda x: abs(found[x].tau) if found[x].converged else -1)
    lead = tau_sentence(found[name], f"the closest two, {name}{aside or ','}")
    doubts = [
        replace(x, about=f"tau of {name}") for name in found for x in own_findings(found[name])
    ]
    return replace(
        section,
        tables=[table, *section.tables],
        conclusion=f"{lead} {section.conclusion}",
        findings=[*doubts, *section.findings],
    )
