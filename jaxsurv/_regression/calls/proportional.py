"""The test of proportional hazards, and a model that does without them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsurv._data.cohort import Cohort
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.messages import quoted
from jaxsurv._inputs.terms import keys_of
from jaxsurv._json import jsonable
from jaxsurv._options import UNASKED_LEVEL
from jaxsurv._regression.calls.model import HostModel, check_clusters
from jaxsurv._regression.cox.score import outcome, sums_with_time
from jaxsurv._regression.cox.sums import CoxSums
from jaxsurv._results.display import Line, chi_square_text
from jaxsurv._results.hypothesis_tests import ChiSquareResult, chi_square_fields
from jaxsurv._results.inference import wald_test

# A number with more values than this is cut into this many bands, to serve as strata.
_BANDS = 5


@dataclass(frozen=True)
class TermTest:
    """The joint test of all the columns of one covariate, or of one term of a formula."""

    chi_square: float
    df: int
    pvalue: float

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON values."""
        return jsonable(vars(self))

    def _line(self) -> str:
        return chi_square_text(self.chi_square, self.df, self.pvalue)


@dataclass(frozen=True, repr=False, kw_only=True)
class ProportionalHazardsResult(ChiSquareResult):
    """The test that no hazard ratio changes with time.

    ``by_covariate`` has the ``chi_square``, ``df`` and ``pvalue`` of each covariate alone.
    """

    by_covariate: Mapping[str, TermTest]

    def _conclusion(self) -> str:
        if self.reason:
            return self.reason
        if self.pvalue >= 0.05:
            return "There is no clear evidence that a hazard ratio changes with time."
        clearest = min(self.by_covariate, key=lambda name: self.by_covariate[name].pvalue)
        return (
            f"A hazard ratio changes with time at the 5% level, most clearly that of {clearest!r}."
        )

    def _effect_lines(self) -> list[Line]:
        return [(f"  {name}", test._line()) for name, test in self.by_covariate.items()]


def check_proportional_hazards(
    sample: HostModel, sums_of: Callable[..., CoxSums] = sums_with_time
) -> ProportionalHazardsResult:
    """Test proportional hazards in a fitted model, overall and by covariate."""
    pooled, search = sample.rows.stays(sample.boundary, pooled=True), sample.search
    sums = sums_of(sample.model, pooled, search.trial, sample.method)
    found = jax.device_get(outcome(sums, search.kept, sample.n_events))
    findings, df = Findings("the test of proportional hazards"), int(found.tested.sum())
    by_covariate, untested, score, variance = {}, [], found.score, found.variance
    if sample.mixing is not None:  # each covariate is tested as the user gave it
        back = np.linalg.inv(sample.mixing).T * sample.scales.scale[None, : len(score)]
        score, variance = back @ score, back @ variance @ back.T
    for name in dict.fromkeys(term.group for term in sample.terms):
        own = np.array([term.group == name for term in sample.terms]) & found.tested
        if own.any() and found.full_rank:
            chi_square, pvalue = wald_test(score[own], variance[np.ix_(own, own)])
            by_covariate[name] = TermTest(float(chi_square), int(own.sum()), float(pvalue))
        else:
            untested.append(name)
    if not df:
        findings.fail(
            Code.NO_VARIANCE,
            "No covariate varies at enough different event times, so there is nothing to test.",
        )
    else:
        check_clusters(
            sample.n_clusters, df, bool(found.full_rank), "test", "Use fewer covariates.", findings
        )
    if untested and findings.reason is None:
        findings.add(
            Code.FEWER_TERMS,
            "Not tested, as left out of the fit or without events at enough times: "
            f"{quoted(untested)}.",
            df=df,
        )
    defined = findings.reason is None
    return ProportionalHazardsResult(
        test="Test of proportional hazards (Grambsch and Therneau, 1994)",
        by_covariate=by_covariate if defined else {},
        options=dict(variance="robust" if sample.options.robust else "model"),
        **chi_square_fields(found.chi_square, df, None, "two-sided", defined, ""),
        **sample.counts(),
        **findings.fields(),
    )


def changing_effects(sample: HostModel) -> list[str]:
    """The keys of the covariates whose hazard ratios clearly change with time."""
    if not (sample.names and sample.search.settled):
        return []
    test = check_proportional_hazards(sample)
    if not test.pvalue < UNASKED_LEVEL:
        return []
    pvalues = {name: x.pvalue for name, x in test.by_covariate.items()}
    level = max(UNASKED_LEVEL, min(pvalues.values(), default=0))
    return keys_of(x for x in sample.terms if pvalues.get(x.group, 1) <= level)


def stratified_by(columns: Columns, keys: list[str]) -> Columns:
    """The rows, with some covariates as further strata."""
    for key in keys:
        codes = columns[key]
        if key not in columns.levels:
            edges = np.unique(codes)
            if len(edges) > _BANDS:
                shares = np.arange(_BANDS) / _BANDS
                edges = np.quantile(codes, shares, weights=columns.weights, method="inverted_cdf")
            codes = np.searchsorted(edges, codes, "right") - 1.0
        levels = {"band": list(range(int(codes.max()) + 1))}
        labels = {"band": columns.labels[key]}
        columns = replace(
            columns,
            values=columns.values | {"band": codes},
            levels=columns.levels | levels,
            labels=columns.labels | labels,
        ).stratified_by("band")
    return columns


def without_proportionality(sample: HostModel, findings: Findings) -> Cohort | None:
    """The cohort in strata of the covariates whose effects change with time, if any do.

    Such a change looks like an effect of entry, where those covariates are related to entry.
    """
    if not (keys := changing_effects(sample)):
        return None
    names = [sample.covariates.names[key] for key in keys]
    findings.add(
        Code.NOT_PROPORTIONAL,
        f"The hazard ratio of {quoted(names)} changes with time: the hazards are not proportional, "
        "and may cross. That can look like an effect of entry, so this test gives each of its "
        "levels a hazard of its own.",
        covariates=names,
        is_quiet=True,
    )
    return Cohort(stratified_by(sample.columns, keys))
