"""The tests by Kendall's tau: of entry against survival, and against censoring."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.sums import ratio
from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort, RankedCohort
from jaxsurv._data.permutation.everyday import Permutations
from jaxsurv._data.permutation.sampler import Deck
from jaxsurv._data.permutation.twin import permutes, traced_pvalue
from jaxsurv._data.prepared import Ranked
from jaxsurv._data.traced import Data, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._inputs.traced import compiled, over_strata, stratum_codes
from jaxsurv._options import (
    MATTERS,
    MAX_WORK,
    UNASKED_LEVEL,
    Association,
    Boundary,
    KendallVariance,
    Missing,
    TiedCensoring,
    check_option,
)
from jaxsurv._results.display import p_equals, with_interval
from jaxsurv._results.hypothesis_tests import TestResult, normal_fields
from jaxsurv._results.inference import (
    normal_interval,
)
from jaxsurv._results.traced import Test, z_test
from jaxsurv._runtime import everyday
from jaxsurv._truncation.kendall import Concordance, KendallSums, concordance, kendall_sums
from jaxsurv._wording import option

UNDEFINED = {
    Code.NO_PAIRS: (
        "The sample has no comparable pairs: nobody fails while someone else is at risk. The test "
        "is undefined; it needs overlapping periods of observation."
    ),
    Code.NO_VARIANCE: (
        "The statistic has zero variance (or a negative estimate), so z and the p-value are "
        "undefined. The sample has too few comparable pairs with different entries and exits."
    ),
}
# What an accelerator needs for each distinct row, the sample itself included.
_BYTES_PER_ROW = 250
_NO_CENSORING = "Nobody is censored while someone else is at risk, so there is nothing to test."
_NO_Z = "There are too few comparable pairs for a z. The p-value, from permutations, stands."


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of both tests. A twin has no use for the last two."""

    variance: KendallVariance = "martin-betensky"
    boundary: Boundary = "closed"
    tied_censoring: TiedCensoring = "omit"
    alternative: Association = "two-sided"
    permutations: Permutations | None = None
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("variance", self.variance, KendallVariance)
        check_option("boundary", self.boundary, Boundary)
        check_option("tied_censoring", self.tied_censoring, TiedCensoring)
        check_option("alternative", self.alternative, Association)
        if self.boundary == "rounded" and self.tied_censoring == "after":
            raise InputError(
                f"{option('boundary', 'rounded')} counts a censoring that ties with an event as "
                f"half after it, so {option('tied_censoring', 'after')} does not apply. Use the "
                "first for rounded times, or the second for time that is truly discrete."
            )

    @property
    def rule(self) -> str:
        """The name, in ``TIED_SHARES``, of how a censoring that ties with an event counts."""
        return "half" if self.boundary == "rounded" else self.tied_censoring

    def permuted(self, cards: Deck) -> Concordance:
        """The statistic of any permutation of a deck."""
        return concordance(cards, self.boundary, self.rule)


@dataclass(frozen=True, repr=False, kw_only=True)
class KendallResult(TestResult):
    """A test whose ``statistic`` is the conditional Kendall's tau."""

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal interval for tau, cut at -1 and 1."""
        stderr = math.nan if self.reason else self.stderr or 0.0
        lower, upper = np.clip(normal_interval(self.statistic, stderr, level), -1, 1)
        return float(lower), float(upper)

    def _estimate(self) -> tuple[str, str]:
        return "tau", with_interval(self.statistic, self.confidence_interval())


@everyday
def conditional_kendall_test(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    variance: KendallVariance = Options.variance,
    boundary: Boundary = Options.boundary,
    tied_censoring: TiedCensoring = Options.tied_censoring,
    alternative: Association = Options.alternative,
    strata: Any = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    n_resamples: int | None = None,
    seed: int | None = None,
    batch_size: int | None = None,
    max_work: float | None = Options.max_work,
) -> KendallResult:
    """Test quasi-independence by the conditional Kendall's tau, in O(n log n).

    Tau is concordant minus discordant pairs, over the pairs that were at risk together and whose
    exits can be ordered.

    Parameters
    ----------
    variance
        "martin-betensky" (2005), "tsai" (1990) or "jackknife".
    tied_censoring
        A pair whose event ties with the other's censoring is left out ("omit", as published), or
        the censoring comes "after". Use "after" if time is truly discrete. With
        ``boundary="rounded"`` such a pair counts half, and this is left alone.
    n_resamples, seed, batch_size
        Take the p-value from so many permutations of the entries. It is exact in any sample if
        censoring is independent of entry. The result records the seed used.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> result = conditional_kendall_test("entry", "time", "event", data=men)
    >>> round(result.statistic, 3), round(result.z, 3)
    (0.199, 2.053)
    """
    options = Options(
        variance=variance,
        boundary=boundary,
        tied_censoring=tied_censoring,
        alternative=alternative,
        permutations=Permutations.asked(n_resamples, seed, batch_size),
        max_work=max_work,
    )
    others: dict[str, Any] = dict(strata=strata, case_weights=case_weights, id=id)
    cohort = Cohort.check(
        entry,
        time,
        event,
        data,
        Handling(missing, missing_values, accept),
        bytes_per_row=_BYTES_PER_ROW,
        **others,
    )
    return run(cohort, options)


def run(cohort: Cohort, options: Options) -> KendallResult:
    """Test entry against survival."""
    cohort.require_no_gaps()
    findings, permutations = cohort.findings("Kendall's tau"), options.permutations
    reasons = dict.fromkeys(UNDEFINED, _NO_Z) if permutations else UNDEFINED
    found = _tested(cohort.ranked(options.boundary), options, reasons, findings, of_censoring=False)
    if permutations:
        found["details"]["asymptotic_pvalue"] = found["pvalue"]
        found |= permutations.fields(cohort, options.permuted, options, findings)
    return KendallResult(
        test="Conditional Kendall's tau",
        options=dict(
            variance=options.variance, boundary=options.boundary, tied_censoring=options.rule
        ),
        **found,
        **findings.fields(),
    )


@everyday
def censoring_test(
    entry: Column,
    time: Column,
    event: Column,
    *,
    variance: KendallVariance = Options.variance,
    boundary: Boundary = Options.boundary,
    alternative: Association = Options.alternative,
    strata: Any = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> KendallResult:
    """Test that censoring is unrelated to entry: Emura and Wang's assumption A.

    It is ``conditional_kendall_test`` with the status reversed. A study that follows everyone for
    some years after entry fails it, with a positive tau. The tests of quasi-independence and the
    product-limit survival curve hold all the same; c, the distribution of entry and the copula fits
    then need ``censoring="residual"``.

    The other arguments are those of ``conditional_kendall_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> round(censoring_test("entry", "time", "event", data=load_channing()).z, 3)
    5.816
    """
    options = Options(variance=variance, boundary=boundary, alternative=alternative)
    others: dict[str, Any] = dict(strata=strata, case_weights=case_weights, id=id)
    cohort = Cohort.check(
        entry,
        time,
        event,
        data,
        Handling(missing, missing_values, accept),
        bytes_per_row=_BYTES_PER_ROW,
        **others,
    )
    return run_on_censoring(cohort, options)


def run_on_censoring(cohort: Cohort, options: Options) -> KendallResult:
    """Test entry against censoring.

    On discrete time whoever fails in a step is not at risk of censoring in it, so
    ``tied_censoring`` keeps its default.
    """
    cohort.require_no_gaps()
    sample, findings = cohort.ranked(options.boundary), cohort.findings("the test of censoring")
    reasons = UNDEFINED | {Code.NO_PAIRS: _NO_CENSORING}
    return KendallResult(
        test="Censoring against entry (conditional Kendall's tau)",
        options=dict(variance=options.variance, boundary=options.boundary),
        **_tested(sample, options, reasons, findings, of_censoring=True),
        **findings.fields(),
    )


def start_censoring_check(sample: RankedCohort) -> None:
    """Start the sums of ``check_censoring``, so that the host need not wait for them later."""
    if sample.n_events < sample.n:
        _started(sample, True)


def check_censoring(
    sample: RankedCohort,
    affected: str,
    findings: Findings,
    remedy: str | None = None,
    about: str | None = None,
) -> None:
    """Note if ``censoring_test`` rejects the assumption that ``affected`` rests on."""
    if sample.n_events == sample.n:
        return
    options = Options(boundary=sample.boundary)
    found = _fields(_summed(_started(sample, True))[options.rule], options)
    if found["pvalue"] < UNASKED_LEVEL:
        findings.add(
            Code.CENSORING_RELATED,
            f"Censoring is related to entry (z = {found['z']:.2f}, {p_equals(found['pvalue'])}), "
            f"as when everyone is followed for some years after entering. That biases {affected}. "
            + (remedy or f"Use {option('censoring', 'residual')}."),
            about=about,
            z=found["z"],
            pvalue=found["pvalue"],
        )


def _start(strata: Sequence[Ranked], of_censoring: bool) -> list[dict[str, KendallSums]]:
    """Start each stratum's sums, by rule for tied censorings. The event may be censoring."""

    def sums(one: Ranked) -> dict[str, KendallSums]:
        rows = one.rows._replace(event=~one.rows.event) if of_censoring else one.rows
        return kendall_sums(rows, one.summary.sizes.are_untied)

    return list(map(sums, strata))


def _started(sample: RankedCohort, of_censoring: bool) -> list[dict[str, KendallSums]]:
    return sample.once(("Kendall", of_censoring), lambda: _start(sample.strata, of_censoring))


def _summed(strata: list[dict[str, KendallSums]]) -> dict[str, KendallSums]:
    return jax.tree.map(lambda *parts: sum(parts), *jax.device_get(strata))


def has_pairs(sample: RankedCohort) -> bool:
    """Whether any pair is comparable."""
    return bool(_summed(_started(sample, False))["omit"].pairs)


def _fields(sums: KendallSums, options: Options) -> dict[str, Any]:
    pairs, spread = float(sums.pairs) or math.nan, float(sums.variance(options.variance))
    defined = bool(sums.pairs and sums.varies(options.variance))
    found = normal_fields(
        float(sums.score) / pairs, spread / pairs**2, options.alternative, defined, "positive"
    )
    return found | {"details": {"score": float(sums.score), "pairs": float(sums.pairs)}}


def _tested(
    sample: RankedCohort,
    options: Options,
    reasons: Mapping[Code, str],
    findings: Findings,
    of_censoring: bool,
) -> dict[str, Any]:
    """A result's fields, with what the other rules would have said."""

    def z_of(sums: KendallSums) -> float:
        return _fields(sums, options)["z"]

    def start_opened() -> list[dict[str, KendallSums]]:
        return _start(rounding.opened(sample.strata), of_censoring)

    sample.require_room(_BYTES_PER_ROW)
    started = _started(sample, of_censoring), sample.once(("opened", of_censoring), start_opened)
    own, opened = _summed(started[0]), _summed(started[1]) if started[1] else None
    rule, boundary = options.rule, options.boundary
    found = _fields(own[rule], options)
    if math.isnan(found["z"]):
        code = Code.NO_VARIANCE if own[rule].pairs else Code.NO_PAIRS
        findings.fail(code, reasons[code])
    z: dict[str, float] = {boundary: found["z"]}
    if opened:
        z["open"] = z_of(opened[rule])
    if own["omit"].pairs != own["after"].pairs:
        z.setdefault("open", z_of((opened or own)["omit" if rule == "half" else rule]))
        z["rounded"] = z_of((opened or own)["half"])
    found["details"] |= {f"z_{name}": value for name, value in z.items() if name != boundary}
    omits = rule == "omit" and not of_censoring and "rounded" in z
    omit, after = (option("tied_censoring", x) for x in ("omit", "after"))
    if rule != "after":  # which declares time to be discrete
        rounding.compare_z(z, boundary, findings, f" and pass {after}" if omits else "")
    shift = abs(z_of(own["after"]) - found["z"])
    if omits and shift > MATTERS and not findings.has(Code.BOUNDARY_MATTERS, Code.TOO_COARSE):
        findings.add(
            Code.TIED_CENSORING_MATTERS,
            f"z is {found['z']:.2f} with {omit} but {z_of(own['after']):.2f} with {after}. Use the "
            f"latter if time is truly discrete, and {option('boundary', 'rounded')} if the times "
            "were rounded.",
            shift=shift,
        )
    return found | sample.counts() | {"n_strata": len(sample.strata)}


@compiled
def conditional_kendall(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    variance: KendallVariance = Options.variance,
    boundary: Boundary = Options.boundary,
    tied_censoring: TiedCensoring = Options.tied_censoring,
    alternative: Association = Options.alternative,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
    key: Array | None = None,
    n_resamples: int | None = None,
) -> Test:
    """The twin of ``jaxsurv.conditional_kendall_test``; n log n with or without weights.

    With a ``key`` and ``n_resamples`` the p-value is from permutations, and needs no variance: z
    can then be NaN though ``ok`` is True.
    """
    options = Options(
        variance=variance, boundary=boundary, tied_censoring=tied_censoring, alternative=alternative
    )
    data = truncated_data(entry, time, event, mask, case_weights, boundary)
    test = _traced(data, options, strata, n_strata)
    if not permutes(key, n_resamples, case_weights):
        return test
    codes, in_range = stratum_codes(strata, n_strata, data.mask)
    data = data._replace(valid=data.valid & in_range)
    pvalue = traced_pvalue(data, codes, options.permuted, options, n_resamples, key)
    return test._replace(pvalue=pvalue, ok=data.valid)


@compiled
def censoring(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    variance: KendallVariance = Options.variance,
    boundary: Boundary = Options.boundary,
    alternative: Association = Options.alternative,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.censoring_test``."""
    options = Options(variance=variance, boundary=boundary, alternative=alternative)
    data = truncated_data(entry, time, event, mask, case_weights, boundary)
    return _traced(data._replace(event=~data.event), options, strata, n_strata)


def _traced(data: Data, options: Options, strata: Any, n_strata: int | None) -> Test:
    def of_stratum(mask: Array, _: Array) -> KendallSums:
        return kendall_sums(data.among(mask).one_order(options.boundary).rows, False)[options.rule]

    sums, valid = over_strata(of_stratum, data.mask, strata, n_strata)
    comparable = sums.pairs > sums.rounding
    tau = jnp.where(comparable, ratio(sums.score, sums.pairs), jnp.nan)
    ok = data.valid & valid & comparable & sums.varies(options.variance)
    variance = ratio(sums.variance(options.variance), sums.pairs**2)
    return z_test(tau, variance, ok, options.alternative, "positive")
