"""A part to build with: a test from any kernel over the comparable pairs."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import backend
from jaxsurv._core.compiled import kernel as compiled_kernel
from jaxsurv._core.compiled import pytree
from jaxsurv._core.derivatives import require_x64
from jaxsurv._core.snapshots import NUMBER, Snapshot, snapshot_of
from jaxsurv._core.sums import ratio, sums_by, take
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._inputs.failures import Failure, note, twin_result
from jaxsurv._inputs.twins import compiled, stratum_codes
from jaxsurv._options import Association, Boundary, check_option
from jaxsurv._results.hypothesis_tests import z_test
from jaxsurv._truncation.pairwise import (
    ComparablePairs,
    Subject,
    asymmetry,
    is_rounding,
    with_own_copies,
)

_MADE_UP_PAIRS = 64


@twin_result(Failure.NO_VARIANCE)
class PairwiseTest(NamedTuple):
    """A kernel's sum over the comparable pairs, and the z test that its mean is 0.

    ``replicates`` is the sum without a subject of each row, and ``stderr`` their jackknife. All is
    NaN for invalid data, or unless the kernel is ``symmetric``. ``ok`` is then False, and also if
    the sum has no variance.
    """

    statistic: Array
    stderr: Array
    z: Array
    pvalue: Array
    replicates: Array
    symmetric: Array
    ok: Array


@pytree
class _Kernel:
    """A user's kernel, with the values that it reads."""

    function: Snapshot
    values: Any


def pairwise(
    kernel: Callable[[Subject, Subject], ArrayLike],
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    values: ArrayLike | Mapping[str, ArrayLike] | None = None,
    boundary: Boundary | None = None,
    alternative: Association = "two-sided",
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> PairwiseTest:
    """Sum a kernel over the comparable pairs, with the whole jackknife of that sum.

    A pair is comparable if one of the two has an event while the other is at risk. The time is
    quadratic and the memory linear, for the gradient too. It is differentiable in the times, the
    values and the weights, and in whatever the kernel closes over.

    Parameters
    ----------
    kernel
        A ``jax.numpy`` function of two rows that gives one number, the same in either order. Each
        row has ``.entry``, ``.time``, ``.event`` and ``.values``. A kernel that is not symmetric is
        refused. If that shows only on traced values, ``symmetric`` and ``ok`` are False.
    entry
        The time of entry, or None if everybody is followed from the start.
    values
        Anything else that the kernel needs: an array with a row for each subject, or a dict of
        those. Compute beforehand whatever depends on one row alone.
    alternative
        "two-sided"; or "positive" or "negative", for the sign of the sum.

    The other arguments are those of ``jaxsurv.quasi_independence_test``.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> def kernel(a, b):
    ...     return jnp.sign((a.entry - b.entry) * (a.time - b.time))
    >>> with jax.enable_x64(True):
    ...     found = pairwise(kernel, [0.0, 1.0, 2.0, 0.5], [3.0, 4.0, 5.0, 6.0])
    >>> float(found.statistic), found.replicates.tolist()
    (2.0, [-1.0, 1.0, 1.0, 3.0])
    """
    require_x64()
    check_option("alternative", alternative, Association)
    read = _read(kernel, values, np.shape(time))
    found = _pairwise(
        read, entry, time, event, boundary, alternative, strata, n_strata, mask, case_weights
    )
    try:
        is_symmetric = bool(found.symmetric)
    except jax.errors.TracerBoolConversionError:
        is_symmetric = _may_be_symmetric(read)
    if not is_symmetric:
        raise InputError(
            "kernel is not symmetric: kernel(a, b) differs from kernel(b, a). A pair has no first "
            "member. If you mean the one who leaves first, use jnp.where(a.time < b.time, ...), "
            "and treat equal times alike; or take the mean of both orders."
        )
    return found


def _read(
    kernel: Callable[[Subject, Subject], ArrayLike],
    values: ArrayLike | Mapping[str, ArrayLike] | None,
    rows: tuple[int, ...],
) -> _Kernel:
    if not callable(kernel):
        raise InputError("kernel must be a function of two rows. It is the first argument.")

    def column(name: str, given: ArrayLike) -> Array:
        if (found := jnp.asarray(given)).shape[:1] != rows[:1]:
            raise InputError(f"{name} has shape {found.shape}; give one row for each subject.")
        return found

    columns: Any = None
    if isinstance(values, Mapping):
        columns = {name: column(f"values[{name!r}]", x) for name, x in values.items()}
    elif values is not None:
        columns = column("values", values)
    own = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), columns)
    row = Subject(NUMBER, NUMBER, jax.ShapeDtypeStruct((), bool), own)  # type: ignore[arg-type]
    function = snapshot_of("kernel", kernel, [row, row])
    result = jax.eval_shape(function, row, row)
    if getattr(result, "shape", None) != ():
        shape = getattr(result, "shape", None)
        given = f"a {type(result).__name__}" if shape is None else f"an array of shape {shape}"
        raise InputError(
            f"kernel must give one number for a pair of rows, but it gives {given}. Sum over the "
            "columns of the values, or use jax.vmap for several kernels."
        )
    return _Kernel(function, columns)


def _may_be_symmetric(read: _Kernel) -> bool:
    """Try the kernel on made-up rows in place of traced ones, unless it too is traced."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(read.function)):
        return True
    rng = np.random.default_rng(0)

    def made_up(like: Array) -> np.ndarray:
        values = rng.random((_MADE_UP_PAIRS, *like.shape[1:]))
        return (values if like.dtype.kind == "f" else values < 0.5).astype(like.dtype)

    def subjects() -> Subject:
        entry, stay = rng.random((2, _MADE_UP_PAIRS))
        return Subject(entry, 1 + stay, stay < 2, jax.tree.map(made_up, read.values))

    with jax.core.eval_context():
        return bool(_is_symmetric_on(read.function, subjects(), subjects()))


@compiled_kernel()
def _is_symmetric_on(function: Snapshot, first: Subject, later: Subject) -> Array:
    return is_rounding(*asymmetry(function, first.event, first, later))


@compiled
def _pairwise(
    read: _Kernel,
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None,
    boundary: Boundary | None,
    alternative: Association,
    strata: ArrayLike | None,
    n_strata: int | None,
    mask: ArrayLike | None,
    case_weights: ArrayLike | None,
) -> PairwiseTest:
    entries = entries_or_none(entry, time)
    data = truncated_data(entries, time, event, mask, case_weights, boundary, is_test=True)
    codes, in_range = stratum_codes(strata, n_strata, data.mask)
    stays, function = data.stays(codes), read.function
    subjects, count = Subject(*data.moving, data.event, read.values), stays.count
    pairs = ComparablePairs(subjects, stays)
    widest = max([1, *(x[0].size for x in jax.tree.leaves(read.values))])
    largest = backend.largest_array(function.program.jaxpr, backend.devices()[0].platform)
    sums = pairs.row_sums(function, max(widest, largest))
    if data.is_weighted:
        sums += with_own_copies(function, subjects, stays)
    sums, symmetric = jnp.where(count > 0, sums, 0.0), pairs.is_symmetric(function)

    def in_stratum(by_row: Array) -> Array:
        return by_row.sum() if codes is None else take(sums_by(codes, by_row, n_strata), codes)

    # Deleting a subject lowers the statistic by its row's sum, so those sums are the jackknife.
    size = in_stratum(count)
    centred = sums - ratio(in_stratum(count * sums), size)
    variance = count @ (ratio(size - 1, size) * centred**2)
    is_defined = data.valid & in_range & note(symmetric, Failure.NOT_SYMMETRIC)
    statistic = jnp.where(is_defined, count @ sums / 2, jnp.nan)
    ok = is_defined & (variance > 1e-20 * (count @ sums**2))
    test = z_test(statistic, variance, ok, alternative, "positive")
    return PairwiseTest(*test[:4], statistic - sums, symmetric, ok)
