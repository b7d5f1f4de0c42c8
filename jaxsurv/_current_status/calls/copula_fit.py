"""The two-stage copula fit of Wang and Ding (2000), with errors and a correction of its bias."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._association.likelihood import Pseudolikelihood, TwoStageEstimate, two_stage_estimate
from jaxsurv._core.drivers import Driver, HostDriver
from jaxsurv._core.stages import stage, xp
from jaxsurv._core.sums import Segments, inner, sums_by, take
from jaxsurv._current_status.calls.sample import (
    Bands,
    CheckedStatus,
    TracedStatus,
    check_bias_adjust,
    check_coarseness,
)
from jaxsurv._current_status.cells import status_cells, status_score_bias, status_score_variance
from jaxsurv._current_status.independence import PLAIN_TEST, WORK_PER_STATUS, status_sums
from jaxsurv._current_status.panel import Panel, fit_margins
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed, seeded_key
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.failures import Failure, note
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled_with, require_key
from jaxsurv._options import MATTERS, MAX_WORK, CopulaName, Missing
from jaxsurv._results.association import (
    FEW_INFORMATIVE,
    AssociationEstimate,
    AssociationFit,
    Families,
    TwoStageFitter,
    check_reach,
    traced_result,
)
from jaxsurv._results.hypothesis_tests import FEW_DOUBLE_EVENTS
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import counted, option
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from, family_from
from jaxsurv.copulas._family import Family

_SMALL_STRATUM = 50


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call, and of the twin, which takes a key in place of a seed."""

    copula: Families = "clayton"
    bias_adjust: bool = True
    bands: Bands = None
    n_resamples: int = 30
    seed: int = 0
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_bias_adjust(self.bias_adjust)
        check_count("n_resamples", self.n_resamples, 2)


def _require_two(outcomes: int) -> None:
    """Refuse more outcomes than a copula joins."""
    if outcomes != 2:
        raise InputError(
            f"A copula joins two outcomes, but status has {outcomes} columns. Fit each pair of "
            "them in turn."
        )


@everyday
def fit_current_status_copula(
    time: Any,
    status: Any,
    *,
    copula: CopulaName | Copula | Sequence[CopulaName | Copula] = "clayton",
    bias_adjust: bool = Options.bias_adjust,
    bands: Bands = None,
    n_resamples: int = Options.n_resamples,
    seed: int = Options.seed,
    strata: Column | None = None,
    case_weights: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = Options.max_work,
) -> AssociationFit:
    """Measure the association of two current-status outcomes, by a copula and Kendall's tau.

    The copula joins the survival functions of the two onset times. Those are estimated first, by
    their NPMLEs (Wang and Ding, 2000), and the errors allow for that.

    Parameters
    ----------
    copula, strata
        As for ``fit_paired_copula``.
    bias_adjust
        Whether to correct the estimate, which overstates the association in samples of any usual
        size. Its bias is found on samples drawn from the fit. ``plain_tau`` is uncorrected.
    n_resamples, seed
        How many such samples, and their seed. They add little noise, so a few are enough.

    The other arguments are those of ``current_status_test``.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> frailty = rng.gamma(0.5, size=(2000, 1))  # which makes tau one half
    >>> onset, age = rng.exponential(size=(2000, 2)) / frailty, rng.exponential(20, size=2000)
    >>> fit = fit_current_status_copula(age, onset <= age[:, None])
    >>> round(fit.tau, 1)
    0.5
    """
    options = Options(
        copula=copula,
        bias_adjust=bias_adjust,
        bands=bands,
        n_resamples=n_resamples,
        seed=seed,
        max_work=max_work,
    )
    handling = Handling(missing, missing_values, accept)
    others: dict[str, Any] = dict(matrices=True, strata=strata, case_weights=case_weights)
    return run(CheckedStatus.check(time, status, data, handling, **others), options)


def _estimator(
    panel: Panel, key: Array | None, n_resamples: int, driver: Driver
) -> tuple[Pseudolikelihood, Callable[[Family], TwoStageEstimate], list[Array]]:
    """The likelihood, the function that fits a family, and the margins. A key corrects the bias."""
    fits = fit_margins(panel)
    cells, rows = status_cells(panel, fits, driver)
    likelihood, variance = (
        Pseudolikelihood(rows, driver),
        partial(status_score_variance, cells, fits),
    )

    def estimate(family: Family) -> TwoStageEstimate:
        if key is None:
            return two_stage_estimate(likelihood, family, variance)
        bias = partial(status_score_bias, panel, fits, family, key, n_resamples, driver)
        return two_stage_estimate(likelihood, family, variance, bias)

    return likelihood, estimate, fits


def run(sample: CheckedStatus, options: Options) -> AssociationFit:
    """Fit one family, or the best of several."""
    _require_two(sample.n_outcomes)
    families, findings = families_from(options.copula, "copula"), sample.findings("Kendall's tau")
    n_resamples, seed, adjusts = options.n_resamples, check_seed(options.seed), options.bias_adjust
    if not adjusts and (n_resamples, options.seed) != (Options.n_resamples, Options.seed):
        unused = "n_resamples and seed have no effect without bias_adjust. Leave them out."
        findings.add(Code.UNUSED_OPTION, unused)
    ranked = sample.ranked(options.bands)
    _check_strata(sample.columns, findings)
    cheaper = f"{option('bias_adjust', False)} is far cheaper."
    with Budget("The copula fit", options.max_work, cheaper) as budget:
        budget.check(WORK_PER_STATUS * 2 * ranked.summary.n * adjusts * n_resamples * len(families))
        panel, driver = ranked.cut(one_to_a_row=adjusts), HostDriver(budget)
        key = seeded_key(seed) if adjusts else None
        likelihood, estimate, fits = _estimator(panel, key, n_resamples, driver)
        _check_information(panel, fits, findings)
        has_ties = ranked.summary.groups[0] < ranked.summary.n
        if has_ties and (sums := status_sums(panel, PLAIN_TEST, None, driver)).variance > 0:
            shift = float(abs(sums.banding_bias) / np.sqrt(sums.variance))
            check_coarseness(shift, options.bands, "tau", findings)
        fields = sample.fields(ranked.summary) | dict(
            bands=None if panel.bands is None else tuple(panel.bands.tolist()),
            n_resamples=n_resamples if adjusts else None,
            seed=seed if adjusts else None,
            _title="Copula fit to current-status data",
        )
        return TwoStageFitter(likelihood, estimate, findings, fields).best_of(families)


@stage()
def _information(panel: Panel, fits: Sequence[Array]) -> tuple[Array, Array]:
    """The subjects by their statuses, where both outcomes vary; and where the curves end."""
    varies, unseen = panel.mask, []
    for j, fit in enumerate(fits):
        chance, strata = take(fit, panel.group[j]), panel.strata_of(j)
        varies = varies & (chance > 0) & (chance < 1)
        if strata is None:
            unseen.append(1 - chance.max(where=panel.mask, initial=0))
        else:
            ends = take(fit, Segments.of(strata).end - 1)
            unseen.append(1 - inner(panel.totals(j), ends) / panel.count.sum())
    kind = 2 * panel.status[0].astype(np.int32) + panel.status[1]
    return sums_by(kind, panel.count * varies, 4), xp.stack(unseen)


def _check_information(panel: Panel, fits: Sequence[Array], findings: Findings) -> None:
    """Note a rare pair of statuses, and times that end early."""
    counts, unseen = jax.device_get(_information(panel, fits))
    if (rarest := round(counts.min())) < FEW_INFORMATIVE:
        kinds = ("neither event", "only the second event", "only the first event", "both events")
        findings.add(
            Code.FEW_EVENTS,
            f"Only {counted(rarest, 'subject')} had {kinds[counts.argmin()]}, at times when both "
            "outcomes vary. The estimate is rough, and its interval may not cover.",
            is_reason=counts[-1] < FEW_DOUBLE_EVENTS,
            rarest=rarest,
        )
    check_reach(findings, unseen)


def _check_strata(columns: Columns, findings: Findings) -> None:
    sizes = columns.stratum_sizes() if "strata" in columns.values else np.zeros(0)
    if len(sizes) > 1 and sizes[sizes < _SMALL_STRATUM].sum() > sizes.sum() / 2:
        findings.refuse(
            Code.SMALL_STRATA,
            f"Most subjects are in strata of under {_SMALL_STRATUM}. Each stratum's two curves are "
            "then fitted so closely that tau comes out too large, however many strata there are. "
            "Merge the strata.",
            largest=int(sizes.max()),
        )


@compiled_with(copula=lambda given: family_from(given["copula"]))
def current_status_copula(
    time: ArrayLike,
    status: ArrayLike,
    *,
    copula: CopulaName | Copula = "clayton",
    bias_adjust: bool = Options.bias_adjust,
    bands: Bands = None,
    n_resamples: int = Options.n_resamples,
    key: Array | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> AssociationEstimate:
    """The twin of ``jaxsurv.fit_current_status_copula`` for one family.

    ``key=jax.random.key(seed)`` gives the everyday result for that seed.
    """
    check_bias_adjust(bias_adjust)
    require_key(key, bias_adjust, n_resamples, default=Options.n_resamples)
    data, family = (
        TracedStatus.check(time, status, mask, bands, strata, n_strata),
        family_from(copula),
    )
    _require_two(data.status.shape[1])
    panel, valid = data.ranked(n_strata)[0], data.valid
    if bands is None:  # coarse times may then be bands, which would bias tau
        sums = status_sums(panel, PLAIN_TEST, None, Driver())
        valid &= note(sums.banding_bias**2 <= MATTERS**2 * sums.variance, Failure.TIED_TIMES)
    return traced_result(family, _estimator(panel, key, n_resamples, Driver())[1](family), valid)
