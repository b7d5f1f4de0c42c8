"""The traceable log-rank test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._data.traced import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._inputs.traced import compiled, traced_codes
from jaxsurv._options import Boundary
from jaxsurv._regression.calls.model import TracedModel, chi_square, entries_or_none
from jaxsurv._regression.cox.score import ModelOptions


class Logrank(NamedTuple):
    """A chi-square test, and each group's events: observed, and expected if the hazards are equal.

    ``ok`` is False, and the rest NaN, for invalid data or if there is no test.
    """

    chi_square: Array
    df: Array
    pvalue: Array
    ok: Array
    observed: Array
    expected: Array


@compiled
def logrank(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    group: ArrayLike,
    n_groups: int = 2,
    cluster: ArrayLike | None = None,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Logrank:
    """The twin of ``jaxsurv.logrank_test``, with derivatives in the weights.

    Parameters
    ----------
    group, n_groups
        An integer code for each row, from 0 to ``n_groups`` - 1.
    """
    if not isinstance(n_groups, int) or n_groups < 2:
        raise InputError(f"n_groups={n_groups!r} must be a whole number of at least 2.")
    data = truncated_data(entries_or_none(entry, time), time, event, mask, case_weights, boundary)
    codes, valid = traced_codes("group", group, n_groups, "n_groups - 1", data.mask)
    members = (codes[:, None] == jnp.arange(n_groups)[None]) * 1.0
    options = ModelOptions(0, "rank", "exact", cluster is not None)
    data, numbers = data._replace(valid=data.valid & valid), {"covariates": members[:, 1:]}
    model = TracedModel(data, numbers, cluster, (strata, n_strata), options, True)
    (stays, scaled, *_), (found, ok) = model.model, model.test(model.sums())
    observed, excess = (stays.count * stays.event) @ members, found.score * scaled.scale
    expected = observed - jnp.append(-excess.sum(), excess)
    return Logrank(
        *chi_square(found, ok), *(jnp.where(ok, x, jnp.nan) for x in (observed, expected))
    )
