"""The everyday tests by Kendall's tau: of entry against survival, and against censoring."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax

from jaxsurv._data import rounding
from jaxsurv._data.cohort import Cohort, RankedCohort
from jaxsurv._data.permutation.everyday import Permutations
from jaxsurv._data.ranks import Ranked
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.checking import Column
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
from jaxsurv._results.display import p_equals
from jaxsurv._results.hypothesis_tests import normal_fields
from jaxsurv._runtime import everyday
from jaxsurv._truncation.kendall.permuted import concordance
from jaxsurv._truncation.kendall.result import KendallResult
from jaxsurv._truncation.kendall.sums import KendallSums, kendall_sums, tied_rule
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
_NO_CENSORING = "Nobody is censored while someone else is at risk, so there is nothing to test."
_NO_Z = "There are too few comparable pairs for a z. The p-value, from permutations, stands."


@everyday
def conditional_kendall_test(
    entry: Column,
    time: Column,
    event: Column | None = None,
    *,
    variance: KendallVariance = "martin-betensky",
    boundary: Boundary = "closed",
    tied_censoring: TiedCensoring = "omit",
    alternative: Association = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    n_resamples: int | None = None,
    seed: int | None = None,
    batch_size: int | None = None,
    max_work: float | None = MAX_WORK,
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
    permutations = Permutations.asked(n_resamples, seed, batch_size)
    cohort = Cohort.check(
        entry, time, event, data, missing, strata=strata, case_weights=case_weights, id=id
    )
    return kendall_of(
        cohort, variance, boundary, tied_censoring, alternative, permutations, max_work
    )


def kendall_of(
    cohort: Cohort,
    variance: KendallVariance,
    boundary: Boundary,
    tied_censoring: TiedCensoring,
    alternative: Association,
    permutations: Permutations | None = None,
    max_work: float | None = None,
) -> KendallResult:
    """``conditional_kendall_test`` of a checked sample."""
    rule, findings = tied_rule(boundary, tied_censoring), cohort.findings("Kendall's tau")
    cohort.require_no_gaps()
    reasons = dict.fromkeys(UNDEFINED, _NO_Z) if permutations else UNDEFINED
    sample = cohort.ranked(boundary)
    found = _tested(sample, variance, rule, alternative, reasons, findings, of_censoring=False)
    if permutations:
        found["details"]["asymptotic_pvalue"] = found["pvalue"]
        found |= permutations.fields(
            cohort.columns,
            boundary,
            lambda x: concordance(x, boundary, rule),
            alternative,
            max_work,
            findings,
        )
    return KendallResult(
        test="Conditional Kendall's tau",
        options={"variance": variance, "boundary": boundary, "tied_censoring": rule},
        **found,
        **findings.fields(),
    )


@everyday
def censoring_test(
    entry: Column,
    time: Column,
    event: Column,
    *,
    variance: KendallVariance = "martin-betensky",
    boundary: Boundary = "closed",
    alternative: Association = "two-sided",
    strata: Any = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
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
    cohort = Cohort.check(
        entry, time, event, data, missing, strata=strata, case_weights=case_weights, id=id
    )
    return censoring_of(cohort, boundary, variance, alternative)


def censoring_of(
    cohort: Cohort,
    boundary: Boundary,
    variance: KendallVariance = "martin-betensky",
    alternative: Association = "two-sided",
) -> KendallResult:
    """``censoring_test`` of a checked sample."""
    cohort.require_no_gaps()
    sample, findings = _reversed(cohort.ranked(boundary)), cohort.findings("the test of censoring")
    # On discrete time whoever fails in a step is not at risk of censoring in it, as in "omit".
    rule, reasons = tied_rule(boundary, "omit"), UNDEFINED | {Code.NO_PAIRS: _NO_CENSORING}
    return KendallResult(
        test="Censoring against entry (conditional Kendall's tau)",
        options={"variance": variance, "boundary": boundary},
        **_tested(sample, variance, rule, alternative, reasons, findings, of_censoring=True),
        **findings.fields(),
    )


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
    sums = _sums_of(_reversed(sample))[tied_rule(sample.boundary, "omit")]
    found = _fields(sums, "martin-betensky", "two-sided")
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


def summed(strata: Sequence[Ranked]) -> dict[str, KendallSums]:
    """Kendall's sums over the strata, by rule for tied censorings."""
    each = [jax.device_get(kendall_sums(one.rows, one.is_untied)) for one in strata]
    return jax.tree.map(lambda *parts: sum(parts), *each)


def _sums_of(sample: RankedCohort) -> dict[str, KendallSums]:
    return sample.once("Kendall's sums", lambda: summed(sample.strata))


def _reversed(sample: RankedCohort) -> RankedCohort:
    """The sample with censoring as the event."""

    def reverse(one: Ranked) -> Ranked:
        return replace(one, rows=one.rows._replace(event=~one.rows.event))

    return sample.once("reversed", lambda: replace(sample, strata=[*map(reverse, sample.strata)]))


def _fields(
    sums: KendallSums, variance: KendallVariance, alternative: Association
) -> dict[str, Any]:
    pairs, spread = float(sums.pairs) or math.nan, float(sums.variance(variance))
    defined = bool(sums.pairs and sums.varies(variance))
    found = normal_fields(
        float(sums.score) / pairs, spread / pairs**2, alternative, defined, "positive"
    )
    return found | {"details": {"score": float(sums.score), "pairs": float(sums.pairs)}}


def _tested(
    sample: RankedCohort,
    variance: KendallVariance,
    rule: str,
    alternative: Association,
    reasons: Mapping[Code, str],
    findings: Findings,
    of_censoring: bool,
) -> dict[str, Any]:
    """A result's fields, with what the other rules would have said."""
    check_option("variance", variance, KendallVariance)
    check_option("alternative", alternative, Association)

    def z_of(sums: KendallSums) -> float:
        return _fields(sums, variance, alternative)["z"]

    def opened_sums() -> dict[str, KendallSums] | None:
        return summed(strata) if (strata := rounding.opened(sample.strata)) else None

    own, boundary = _sums_of(sample), sample.boundary
    found = _fields(own[rule], variance, alternative)
    if math.isnan(found["z"]):
        code = Code.NO_VARIANCE if own[rule].pairs else Code.NO_PAIRS
        findings.fail(code, reasons[code])
    z: dict[str, float] = {boundary: found["z"]}
    opened = sample.once("opened sums", opened_sums) if boundary == "closed" else None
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
