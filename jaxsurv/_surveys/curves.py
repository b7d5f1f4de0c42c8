"""The curve under a fitted transformation, and its bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv._data import prepared
from jaxsurv._data.doubts import thin_start
from jaxsurv._data.prepared import Ranked
from jaxsurv._data.product_limit import product_limit
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed
from jaxsurv._results.curves import Curve
from jaxsurv._wording import option


def needs_resamples() -> str:
    """Why a curve has no errors without a bootstrap."""
    return f"they must allow for the fitted parameter. Fit again with {option('n_resamples', 200)}."


def cheaper() -> str:
    """The advice for a fit that is too much work."""
    return f"A lower {option('n_resamples')} is cheaper."


def resampling(n_resamples: Any, seed: Any) -> tuple[int, Any]:
    """Check the size and the seed of the bootstrap; 0 and None without one."""
    if check_count("n_resamples", n_resamples, 0):
        return check_count("n_resamples", n_resamples, 2), check_seed(seed)
    if seed is not None:
        raise InputError(
            f"{option('seed')} is for the bootstrap. Pass {option('n_resamples', 200)} too."
        )
    return 0, None


def limited_survival(
    limit: Any, value: Any, count: Any, closed: bool, findings: Findings
) -> tuple[Ranked, np.ndarray]:
    """The ranks of the rows that count, and the survival at each exit slot."""
    used = count > 0
    ranked = prepared.ranked(limit[used], value[used], used[used], count[used])
    ranked = ranked if closed else ranked.opened()
    if thin_start(ranked).problem:
        findings.add(
            Code.THIN_EDGE,
            "After the transformation, a few rows at the limit decide the curve: a risk set there "
            "is tiny, or empties. Its shape further on is sound, but its level is not. Leave out "
            "the rows nearest the edge of what can be seen for a steadier one.",
        )
    return ranked, np.asarray(product_limit(ranked.rows, 1.0, False).survival)


def bootstrapped(
    curve: Curve,
    count: np.ndarray,
    refit: Callable[[np.ndarray], Curve | None],
    n_resamples: int,
    seed: int,
    findings: Findings,
) -> Curve:
    """The curve with errors from resamples, each with its own fitted parameter."""
    rng, total, squares, used = np.random.default_rng(seed), 0.0, 0.0, 0
    for _ in range(n_resamples):
        if (
            found := refit(rng.multinomial(round(count.sum()), count / count.sum()) * 1.0)
        ) is not None:
            gap = found._at(curve.times) - curve.values
            total, squares, used = total + gap, squares + gap**2, used + 1
    if used < n_resamples:
        findings.add(
            Code.FAILED_REPLICATES,
            f"{n_resamples - used:,} of {n_resamples:,} resamples have no single root. The "
            "curve's errors leave them out, and may be too small.",
            failed=n_resamples - used,
        )
    if used < 2:
        return replace(curve, _why_no_stderr="too few resamples have a single root.")
    stderr = np.sqrt(np.maximum(squares - total**2 / used, 0) / (used - 1))
    return replace(curve, _stderr=stderr.take)
