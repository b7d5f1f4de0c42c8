"""``fit_paired_copula``."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsurv._association.everyday import FEW, Study, check_reach, start_findings
from jaxsurv._association.likelihood import Likelihood, estimate
from jaxsurv._association.rectangles import Rectangles, joined
from jaxsurv._association.result import AssociationFit
from jaxsurv._core import host
from jaxsurv._core.drivers import HostDriver
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns, require_events
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import CopulaName, Missing
from jaxsurv._paired.copula_fit import margins
from jaxsurv._paired.data import check_pairs, ranked_strata
from jaxsurv._paired.ranks import merged
from jaxsurv._results.hypothesis_tests import FEW_DOUBLE_EVENTS
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import counted
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from


@everyday
def fit_paired_copula(
    time1: Column,
    event1: Column,
    time2: Column,
    event2: Column,
    *,
    copula: CopulaName | Copula | Sequence[CopulaName | Copula] = "clayton",
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> AssociationFit:
    """Measure the association within censored pairs, as a copula's alpha and Kendall's tau.

    The copula joins the members' survival functions. Those are estimated first, by Kaplan-Meier,
    and the errors allow for that (Shih and Louis, 1995). Tied times are handled exactly.

    Parameters
    ----------
    copula
        "clayton", "frank", "gumbel" or a ``Copula``. Given a list of them, the result is the fit
        with the least AIC, and its ``candidates`` has them all.
    strata
        Labels of groups that have their own margins, and share one alpha.

    The other arguments are those of ``paired_logrank_test``.

    Examples
    --------
    >>> import numpy as np
    >>> rng, seen = np.random.default_rng(0), np.ones(2000)
    >>> frailty = rng.gamma(0.5, size=2000)  # which makes alpha 3, and tau one half
    >>> first, second = rng.exponential(size=(2, 2000)) / frailty
    >>> fit = fit_paired_copula(first, seen, second, seen, copula=["clayton", "frank"])
    >>> fit.copula, round(fit.tau, 1)
    ('clayton', 0.5)
    """
    handling = Handling(missing, missing_values, accept)
    columns = check_pairs((time1, event1, time2, event2), data, handling, strata, case_weights)
    return paired_copula_of(columns, copula)


def paired_copula_of(columns: Columns, copula: Any) -> AssociationFit:
    """``fit_paired_copula`` of checked pairs."""
    families, findings = families_from(copula, "copula"), start_findings(columns)
    for name in ("event1", "event2"):
        require_events(columns, name)
    if (double := columns.subjects(columns["event1"] & columns["event2"])) < FEW:
        findings.add(
            Code.FEW_EVENTS,
            f"Both events were seen in only {counted(double, 'pair')}. Those say the most about "
            "the association, so the estimate is rough and its interval may not cover.",
            is_reason=double < FEW_DOUBLE_EVENTS,
            double_events=double,
        )
    ranked = ranked_strata(columns)
    with host.for_strata(len(ranked)):
        strata = [merged(pairs) for pairs in ranked]
        sizes = [np.count_nonzero(pairs.count) for pairs in strata]
        parts = [
            jax.tree.map(lambda x, size=size: np.asarray(x)[:size], margins.rectangles(pairs))
            for pairs, size in zip(strata, sizes, strict=True)
        ]
    check_reach(
        findings, np.average([*map(_unseen, parts)], 0, [part.count.sum() for part in parts])
    )

    def score_variance(slopes: Rectangles) -> np.ndarray:
        total = np.zeros((len(slopes.count),) * 2)
        with host.for_strata(len(strata)):
            for pairs, size, end in zip(strata, sizes, np.cumsum(sizes), strict=True):
                rows = partial(_rows, slice(end - size, end), len(pairs.count))
                total += np.asarray(margins.score_variance(pairs, jax.tree.map(rows, slopes)))
        return total

    fields = dict(
        n=columns.subjects(),
        n_events=columns.events("event1", "event2"),
        n_dropped=columns.n_dropped,
        n_strata=len(strata),
        _title="Copula fit to pairs",
    )
    with Budget("The copula fit") as budget:
        likelihood = Likelihood(joined(parts), HostDriver(budget))
        fit = partial(estimate, likelihood, score_variance=score_variance)
        return Study(likelihood, fit, findings, fields).best_of(families)


def _rows(rows: slice, size: int, values: np.ndarray) -> np.ndarray:
    return host.pad(values[:, rows].T, size).T


def _unseen(rows: Rectangles) -> list[float]:
    """Where each Kaplan-Meier curve ends."""
    return [np.where(x.lower > 0, x.lower, x.upper).min() for x in (rows.first, rows.second)]
