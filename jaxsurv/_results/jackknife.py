"""A part to build with: the jackknife of any function of case weights."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._core import backend
from jaxsurv._core.batches import over_batches
from jaxsurv._core.compiled import kernel
from jaxsurv._core.derivatives import nan_slopes_where_nan, require_x64
from jaxsurv._core.snapshots import Snapshot, snapshot_of
from jaxsurv._errors import InputError
from jaxsurv._inputs.arguments import check_count
from jaxsurv._inputs.failures import Failure, explained, twin_result
from jaxsurv._results.inference import root_of

# An array, or any pytree of arrays, such as a twin's result.
Estimates: TypeAlias = Any


@twin_result(Failure.NO_SOLUTION)
class Jackknife(NamedTuple):
    """The function's value on the whole sample, its standard error, and its value without each row.

    Each has the structure of the function's result; the ``replicates`` have the rows as a further,
    first axis. ``ok`` is False if a value or an error is NaN, as when some refit has no solution.
    """

    estimate: Estimates
    stderr: Estimates
    replicates: Estimates
    ok: Array


def jackknife(function: Callable[[Array], Estimates], n: int, *, exact: bool = True) -> Jackknife:
    """The jackknife of any estimate that is a function of the rows' case weights.

    Parameters
    ----------
    function
        A ``jax.numpy`` function of n case weights, which are all 1 for the sample itself. It may
        return an array or a pytree of them. Flags and counts are taken as numbers.
    n
        The number of rows.
    exact
        Whether to set each weight to 0 in turn, which takes n evaluations, in batches of bounded
        memory. Otherwise the jackknife is the infinitesimal one. That takes one gradient for each
        number in the result, and its replicates are right to first order.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> with jax.enable_x64(True):
    ...     x = jnp.array([1.0, 2.0, 6.0])
    ...     mean = jackknife(lambda weights: weights @ x / weights.sum(), 3)
    >>> mean.replicates.tolist(), round(float(mean.stderr), 4)
    ([4.0, 3.5, 1.5], 1.5275)
    """
    require_x64()
    if not isinstance(exact, bool):
        raise InputError(f"exact={exact!r} must be True or False.")
    if not callable(function):
        raise InputError("function must be a function of the case weights, and not its result.")
    weights = jax.ShapeDtypeStruct((check_count("n", n, 2),), float)
    return _jackknife(snapshot_of("function", function, [weights]), int(n), exact)


@kernel(1, 2, hot=True)
def _jackknife(function: Snapshot, n: int, exact: bool) -> Jackknife:
    def value(weights: Array) -> Estimates:
        return jax.tree.map(lambda x: jnp.asarray(x, float), function(weights))

    def without(row: Array) -> Estimates:
        return value(1.0 * (jnp.arange(n) != row))

    estimate = value(jnp.ones(n))
    if exact:
        largest = backend.largest_array(function.program.jaxpr, backend.devices()[0].platform)
        replicates = over_batches(jax.vmap(without), n, max(n, largest))
        moves = jax.tree.map(lambda each, x: each - x[None], replicates, estimate)
    else:
        moves = jax.tree.map(lambda x: -jnp.moveaxis(x, -1, 0), jax.jacrev(value)(jnp.ones(n)))
        replicates = jax.tree.map(lambda move, x: x[None] + move, moves, estimate)
    stderr = jax.tree.map(lambda x: root_of((n - exact) * x.var(axis=0), jnp), moves)
    failed = [jnp.isnan(x).any() for x in jax.tree.leaves((estimate, stderr))]
    found = Jackknife(estimate, stderr, replicates, ~jnp.array(failed, bool).any())
    return nan_slopes_where_nan(explained(lambda: found), function)
