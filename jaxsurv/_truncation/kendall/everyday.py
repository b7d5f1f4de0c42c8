"""The everyday tests by Kendall's tau: of entry against survival, and against censoring."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsurv._errors import BoundaryWarning, CensoringWarning, DegenerateWarning
from jaxsurv._options import (
    ASSOCIATIONS,
    CENSORING_LEVEL,
    KENDALL_VARIANCES,
    MATTERS,
    MAX_WORK,
    check_option,
)
from jaxsurv._results.display import p_equals
from jaxsurv._results.hypothesis_tests import normal_fields
from jaxsurv._runtime import Cautions, everyday, warn
from jaxsurv._samples import rounding
from jaxsurv._samples.cohort import Truncated, check_truncated, rank_truncated
from jaxsurv._samples.permutation.everyday import Permutations
from jaxsurv._samples.ranks import Ranked
from jaxsurv._truncation.kendall.permuted import concordance
from jaxsurv._truncation.kendall.result import KendallResult
from jaxsurv._truncation.kendall.sums import KendallSums, kendall_sums, tied_rule

NO_PAIRS = (
    "The sample has no comparable pairs: nobody fails while someone else is at risk. The test is "
    "undefined; it needs overlapping periods of observation."
)
NO_VARIANCE = (
    "The statistic has zero variance (or a negative estimate), so z and the p-value are "
    "undefined. The sample has too few comparable pairs with different entries and exits."
)
_NO_CENSORING = "Nobody is censored while someone else is at risk, so there is nothing to test."
_NO_Z = "There are too few comparable pairs for a z. The p-value, from permutations, stands."
_AFTER = " and pass tied_censoring='after'"


@everyday
def conditional_kendall_test(
    entry: Any,
    time: Any,
    event: Any = None,
    *,
    variance: str = "martin-betensky",
    boundary: str = "closed",
    tied_censoring: str = "omit",
    alternative: str = "two-sided",
    strata: Any = None,
    case_weights: Any = None,
    id: Any = None,
    data: Any = None,
    missing: str = "raise",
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
    rule = tied_rule(boundary, tied_censoring)
    permutations = Permutations.asked(n_resamples, seed, batch_size)
    columns = check_truncated(entry, time, event, data, missing, strata, case_weights, id)
    sample = rank_truncated(columns, boundary)
    reasons = dict.fromkeys((NO_PAIRS, NO_VARIANCE), _NO_Z) if permutations else {}
    found = _checked(sample, variance, rule, alternative, reasons, of_censoring=False)
    if permutations:
        cautions = Cautions(found["cautions"])
        found["details"]["asymptotic_pvalue"] = found["pvalue"]
        found |= permutations.fields(
            columns,
            boundary,
            lambda x: concordance(x, boundary, rule),
            alternative,
            max_work,
            cautions,
        )
        found["cautions"] = cautions.given
    return KendallResult(
        test="Conditional Kendall's tau",
        options={"variance": variance, "boundary": boundary, "tied_censoring": rule},
        **found,
    )


@everyday
def censoring_test(
    entry: Any,
    time: Any,
    event: Any,
    *,
    variance: str = "martin-betensky",
    boundary: str = "closed",
    alternative: str = "two-sided",
    strata: Any = None,
    case_weights: Any = None,
    id: Any = None,
    data: Any = None,
    missing: str = "raise",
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
    columns = check_truncated(entry, time, event, data, missing, strata, case_weights, id)
    sample = rank_truncated(columns, boundary)
    # On discrete time whoever fails in a step is not at risk of censoring in it, as in "omit".
    rule = tied_rule(boundary, "omit")
    return KendallResult(
        test="Censoring against entry (conditional Kendall's tau)",
        options={"variance": variance, "boundary": boundary},
        **_checked(
            _reversed(sample),
            variance,
            rule,
            alternative,
            {NO_PAIRS: _NO_CENSORING},
            of_censoring=True,
        ),
    )


def check_censoring(
    sample: Truncated, affected: str, cautions: Cautions, remedy: str = "Use censoring='residual'."
) -> None:
    """Warn if ``censoring_test`` rejects the assumption that ``affected`` rests on."""
    if not any(np.dot(one.rows.count, ~one.rows.event) for one in sample.strata):
        return
    sums = summed(_reversed(sample).strata)[tied_rule(sample.boundary, "omit")]
    found = _fields(sums, KENDALL_VARIANCES[0], "two-sided")
    if found["pvalue"] < CENSORING_LEVEL:
        cautions.add(
            f"Censoring is related to entry (z = {found['z']:.2f}, {p_equals(found['pvalue'])}), "
            f"as when everyone is followed for some years after entering. That biases {affected}. "
            f"{remedy}",
            CensoringWarning,
        )


def summed(strata: Sequence[Ranked]) -> dict[str, KendallSums]:
    """Kendall's sums over the strata, by rule for tied censorings."""
    each = [jax.device_get(kendall_sums(one.rows, one.is_untied)) for one in strata]
    return jax.tree.map(lambda *parts: sum(parts), *each)


def _reversed(sample: Truncated) -> Truncated:
    strata = [replace(one, rows=one.rows._replace(event=~one.rows.event)) for one in sample.strata]
    return sample._replace(strata=strata)


def _fields(sums: KendallSums, variance: str, alternative: str) -> dict[str, Any]:
    pairs, spread = float(sums.pairs) or math.nan, float(sums.variance(variance))
    reason = NO_PAIRS if not sums.pairs else None if sums.varies(variance) else NO_VARIANCE
    found = normal_fields(
        float(sums.score) / pairs, spread / pairs**2, alternative, reason, "positive"
    )
    return found | {"details": {"score": float(sums.score), "pairs": float(sums.pairs)}}


def _checked(
    sample: Truncated,
    variance: str,
    rule: str,
    alternative: str,
    reasons: Mapping[str, str],
    of_censoring: bool,
) -> dict[str, Any]:
    """A result's fields, with what the other rules would have said. ``reasons`` rewords some."""
    check_option("variance", variance, KENDALL_VARIANCES)
    check_option("alternative", alternative, ASSOCIATIONS)

    def z_of(sums: KendallSums) -> float:
        return _fields(sums, variance, alternative)["z"]

    own, boundary, cautions = summed(sample.strata), sample.boundary, Cautions(sample.cautions)
    found = _fields(own[rule], variance, alternative)
    if found["reason"]:
        found["reason"] = reasons.get(found["reason"], found["reason"])
        warn(found["reason"], DegenerateWarning)
    z, without_entrants = {boundary: found["z"]}, own
    if boundary == "closed" and (strata := rounding.opened(sample.strata)):
        without_entrants = summed(strata)
        z["open"] = z_of(without_entrants[rule])
    if own["omit"].pairs != own["after"].pairs:
        z.setdefault("open", z_of(without_entrants["omit" if rule == "half" else rule]))
        z["rounded"] = z_of(without_entrants["half"])
    found["details"] |= {f"z_{name}": value for name, value in z.items() if name != boundary}
    omits = rule == "omit" and not of_censoring and "rounded" in z
    if rule != "after":  # which declares time to be discrete
        rounding.compare_z(z, boundary, cautions, _AFTER * omits)
    if omits and not cautions.given and abs(z_of(own["after"]) - found["z"]) > MATTERS:
        cautions.add(
            f"z is {found['z']:.2f} with tied_censoring='omit' but {z_of(own['after']):.2f} with "
            "tied_censoring='after'. Use the latter if time is truly discrete, and "
            "boundary='rounded' if the times were rounded.",
            BoundaryWarning,
        )
    rounding.check_precisions(sample, cautions)
    return found | sample.counts() | {"n_strata": len(sample.strata), "cautions": cautions.given}
