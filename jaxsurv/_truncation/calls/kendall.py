"""The tests by Kendall's tau: of entry against survival, and against censoring."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core.sums import ratio
from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort
from jaxsurv._data.decks import Deck
from jaxsurv._data.permutations import Permutations, permutes, traced_pvalue
from jaxsurv._data.prepared import Ranked, RankedCohort
from jaxsurv._data.rules import Rule
from jaxsurv._data.twin_cohort import TracedCohort, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.missing import Handling, MissingValues
from jaxsurv._inputs.twins import compiled, stratum_codes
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
from jaxsurv._results.display import Line, p_equals, with_interval
from jaxsurv._results.hypothesis_tests import Test, TestResult, normal_fields, z_test
from jaxsurv._results.inference import tau_interval
from jaxsurv._runtime import everyday
from jaxsurv._truncation.kendall import KendallSums, PermutedTau, kendall_sums, permuted_tau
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
# The bytes that an accelerator needs for each distinct row, the sample itself included.
_BYTES_PER_ROW = 250
_NO_CENSORING = "Nobody is censored while someone else is at risk, so there is nothing to test."
_NO_Z = "There are too few comparable pairs for a z. The p-value, from permutations, stands."


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of both tests. A twin has no use for the last two."""

    variance: KendallVariance = "martin-betensky"
    boundary: Boundary | None = None
    tied_censoring: TiedCensoring | None = None
    alternative: Association = "two-sided"
    permutations: Permutations | None = None
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_option("variance", self.variance, KendallVariance)
        check_option("boundary", self.boundary, Boundary | None)
        check_option("tied_censoring", self.tied_censoring, TiedCensoring | None)
        check_option("alternative", self.alternative, Association)
        if self.boundary == "rounded" and self.tied_censoring is not None:
            raise InputError(
                f"{option('boundary', 'rounded')} counts a censoring that ties with an event as "
                f"half after it, so {option('tied_censoring', self.tied_censoring)} does not "
                "apply. Leave out one of the two."
            )

    @property
    def stated(self) -> Boundary | None:
        """The user's rule. To place tied censorings is to say that time is discrete."""
        return self.boundary or ("closed" if self.tied_censoring else None)

    def tied(self, boundary: Boundary, of_censoring: bool = False) -> str:
        """The name, in ``TIED_SHARES``, of how a censoring that ties with an event counts.

        On discrete time, whoever fails in a step is not at risk of censoring in it.
        """
        usual = "omit" if of_censoring else "after"
        return "half" if boundary == "rounded" else self.tied_censoring or usual

    def permuted(self, cards: Deck, boundary: Boundary) -> PermutedTau:
        """The statistic of any permutation of a deck."""
        return permuted_tau(cards, boundary, self.tied(boundary))


@dataclass(frozen=True, repr=False, kw_only=True)
class KendallResult(TestResult):
    """A test whose ``statistic`` is the conditional Kendall's tau."""

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The normal interval for tau, cut at -1 and 1."""
        stderr = math.nan if self.reason else self.stderr or 0.0
        return tau_interval(self.statistic, stderr, level)

    def _estimate(self) -> Line:
        return "tau", with_interval(self.statistic, self.confidence_interval())


@everyday
def conditional_kendall_test(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    variance: KendallVariance = Options.variance,
    boundary: Boundary | None = None,
    tied_censoring: TiedCensoring | None = None,
    alternative: Association = Options.alternative,
    strata: Any = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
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
        A censoring that ties with an event comes "after" it, or half after under the rounded rule.
        "omit" leaves such a pair out, as published. Stating either makes "closed" the default rule.
    n_resamples, seed, batch_size
        Take the p-value from so many permutations of the entries. It is exact in any sample if
        censoring is independent of entry. The result records the seed used.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> men = load_channing().query("sex == 'male'")
    >>> result = conditional_kendall_test("entry", "time", "event", data=men, tied_censoring="omit")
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
    handling = Handling(missing, missing_values, accept)
    cohort = Cohort.check(
        entry, time, event, data, handling, bytes_per_row=_BYTES_PER_ROW, **others
    )
    return run(cohort, options)


def run(cohort: Cohort, options: Options) -> KendallResult:
    """Test entry against survival."""
    cohort.require_no_gaps()
    findings, permutations = cohort.findings("Kendall's tau"), options.permutations
    reasons = dict.fromkeys(UNDEFINED, _NO_Z) if permutations else UNDEFINED
    rule = cohort.rule(options.stated, "test", partial(_z_under, run, cohort, options))
    found, boundary = _tested(cohort, rule, options, reasons, findings, False), rule.boundary
    if permutations:
        found["details"]["asymptotic_pvalue"] = found["pvalue"]
        found |= permutations.fields(cohort, boundary, options.permuted, options, findings)
    tied = options.tied(boundary)
    return KendallResult(
        test="Conditional Kendall's tau",
        options=dict(variance=options.variance, boundary=boundary, tied_censoring=tied),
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
    boundary: Boundary | None = None,
    alternative: Association = Options.alternative,
    strata: Column | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> KendallResult:
    """Test that censoring is unrelated to entry: Emura and Wang's assumption A.

    It is ``conditional_kendall_test`` with the status reversed. A study that follows everyone for
    some years after entry fails it, with a positive tau. The tests of quasi-independence and the
    product-limit survival curve hold all the same. Passing it does not prove assumption A.

    The other arguments are those of ``conditional_kendall_test``.

    Examples
    --------
    >>> from jaxsurv.datasets import load_channing
    >>> homes = dict(data=load_channing(), boundary="closed")
    >>> round(censoring_test("entry", "time", "event", **homes).z, 3)
    5.816
    """
    options = Options(variance=variance, boundary=boundary, alternative=alternative)
    others: dict[str, Any] = dict(strata=strata, case_weights=case_weights, id=id)
    handling = Handling(missing, missing_values, accept)
    cohort = Cohort.check(
        entry, time, event, data, handling, bytes_per_row=_BYTES_PER_ROW, **others
    )
    return run_on_censoring(cohort, options)


def run_on_censoring(cohort: Cohort, options: Options) -> KendallResult:
    """Test entry against censoring."""
    cohort.require_no_gaps()
    findings, reasons = (
        cohort.findings("the test of censoring"),
        UNDEFINED | {Code.NO_PAIRS: _NO_CENSORING},
    )
    rule = cohort.rule(
        options.boundary, "test", partial(_z_under, run_on_censoring, cohort, options)
    )
    return KendallResult(
        test="Censoring against entry (conditional Kendall's tau)",
        options=dict(variance=options.variance, boundary=rule.boundary),
        **_tested(cohort, rule, options, reasons, findings, True),
        **findings.fields(),
    )


def _z_under(
    test: Callable[[Cohort, Options], KendallResult],
    cohort: Cohort,
    options: Options,
    rule: Boundary,
) -> str:
    return f"z is {test(cohort, replace(options, boundary=rule, permutations=None)).z:.2f}"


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
    is_stated: bool = True,
) -> None:
    """Note if ``censoring_test`` rejects the assumption that ``affected`` rests on.

    Unless the user has stated that assumption, the call is then refused.
    """
    if sample.n_events == sample.n:
        return
    options = Options()
    found = _fields(_summed(_started(sample, True))[options.tied(sample.boundary, True)], options)
    if found["pvalue"] < UNASKED_LEVEL:
        (findings.add if is_stated else findings.refuse)(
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
    return [kendall_sums(x.order, x.summary.sizes.are_untied, of_censoring) for x in strata]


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
    cohort: Cohort,
    rule: Rule,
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

    sample = cohort.ranked(boundary := rule.boundary, as_one=True)
    sample.require_room(_BYTES_PER_ROW)
    started = _started(sample, of_censoring), sample.once(("opened", of_censoring), start_opened)
    own, opened = _summed(started[0]), _summed(started[1]) if started[1] else None
    tied = options.tied(boundary, of_censoring)
    found = _fields(own[tied], options)
    if math.isnan(found["z"]):
        code = Code.NO_VARIANCE if own[tied].pairs else Code.NO_PAIRS
        findings.fail(code, reasons[code])
    z: dict[str, float] = {boundary: found["z"]}
    if opened:
        z["open"] = z_of(opened[tied])
    if own["omit"].pairs != own["after"].pairs:
        z.setdefault("open", z_of(own[options.tied("open", of_censoring)]))
        z["rounded"] = z_of((opened or own)["half"])
    found["details"] |= {f"z_{name}": value for name, value in z.items() if name != boundary}
    if options.tied_censoring != "after":  # which declares time to be discrete
        rule.judge("z", *rounding.of_tests(z, boundary), findings, found["z"])
    shift = abs(z_of(own["after"]) - found["z"]) if options.tied_censoring == "omit" else 0.0
    if shift > MATTERS:
        findings.add(
            Code.TIED_CENSORING_MATTERS,
            f"z is {found['z']:.2f} with {option('tied_censoring', 'omit')}, which finds a false "
            "dependence where censorings tie with events. If time is discrete, pass "
            f"{option('tied_censoring', 'after')}, with which z is {z_of(own['after']):.2f}.",
            shift=shift,
        )
    return found | sample.counts() | {"n_strata": cohort.columns.n_strata}


@compiled
def conditional_kendall(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    variance: KendallVariance = Options.variance,
    boundary: Boundary | None = None,
    tied_censoring: TiedCensoring | None = None,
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
    data = truncated_data(entry, time, event, mask, case_weights, options.stated, is_test=True)
    test = _traced(data, options, strata, n_strata, False)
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
    boundary: Boundary | None = None,
    alternative: Association = Options.alternative,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Test:
    """The twin of ``jaxsurv.censoring_test``."""
    options = Options(variance=variance, boundary=boundary, alternative=alternative)
    data = truncated_data(entry, time, event, mask, case_weights, boundary, is_test=True)
    return _traced(data, options, strata, n_strata, True)


def _traced(
    data: TracedCohort,
    options: Options,
    strata: ArrayLike | None,
    n_strata: int | None,
    of_censoring: bool,
) -> Test:
    codes, valid = stratum_codes(strata, n_strata, data.mask)
    by_rule = kendall_sums(data.one_order_of_strata(codes), False, of_censoring)
    sums = by_rule[options.tied(data.boundary, of_censoring)]
    comparable = sums.pairs > sums.rounding
    tau = jnp.where(comparable, ratio(sums.score, sums.pairs), jnp.nan)
    ok = data.valid & valid & comparable & sums.varies(options.variance)
    variance = ratio(sums.variance(options.variance), sums.pairs**2)
    return z_test(tau, variance, ok, options.alternative, "positive")
