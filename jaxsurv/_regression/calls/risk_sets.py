"""Parts to build with: the ranked risk sets of a sample, and Cox's likelihood on them."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.backend import own_settings
from jaxsurv._core.compiled import pytree
from jaxsurv._core.doubles import in_doubles
from jaxsurv._data.ranks import rank
from jaxsurv._data.rules import Recording, Rule, tie_counts, which_rule
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._errors import DoubtError, InputError
from jaxsurv._findings import Code
from jaxsurv._inputs.messages import at_rows
from jaxsurv._inputs.twins import compiled, require_doubles, stratum_codes
from jaxsurv._options import Boundary, CoxFitTies, check_option
from jaxsurv._regression.cox import loss
from jaxsurv._regression.cox.loss import RankedStays

# Whole numbers below this are exact in float32.
_EXACT_IN_SINGLE = 2**24


@pytree
class RiskSets:
    """Who is at risk at each row's exit: a pytree of integers, which can be passed through ``jit``.

    Its methods take a value for each row, in the rows' own order. They work in 32-bit mode too, and
    in either mode they add in 64 bits. They give NaN unless ``ok``.
    """

    _rows: RankedStays

    @property
    def ok(self) -> Array:
        """False for traced data that are invalid, or that need a ``boundary`` to be stated."""
        return self._rows.ok

    def sums(self, values: ArrayLike) -> Array:
        """For each row, the sum of the ``values`` of those who are at risk at its exit.

        The values may have further axes. A masked row adds nothing, and gets 0.
        """
        return in_doubles(loss.sums_at_exits, (), self._rows, self._by_row("values", values, True))

    def while_at_risk(self, values: ArrayLike) -> Array:
        """For each row, the sum of the ``values`` of those who exit while it is at risk.

        It is the transpose of ``sums``. The steps of a hazard give each row's cumulative hazard.
        """
        values = self._by_row("values", values, True)
        return in_doubles(loss.sums_while_at_risk, (), self._rows, values)

    def cox_loglik(
        self,
        log_risk: ArrayLike,
        *,
        ties: CoxFitTies = "efron",
        case_weights: ArrayLike | None = None,
    ) -> Array:
        """Cox's log partial likelihood, as ``cox_loglik`` describes it."""
        check_option("ties", ties, CoxFitTies)
        weights = None if case_weights is None else self._by_row("case_weights", case_weights)
        log_risk = self._by_row("log_risk", log_risk)
        return in_doubles(loss.log_likelihood, (ties,), self._rows, log_risk, weights)

    def _by_row(self, name: str, given: ArrayLike, has_columns: bool = False) -> np.ndarray | Array:
        if self._rows.event.ndim > 1:
            raise InputError("These are the risk sets of a batch of samples. Use them under vmap.")
        values, n = given if isinstance(given, Array) else _as_array(given), len(self._rows.event)
        if values.shape[: 1 if has_columns else None] != (n,):
            raise InputError(
                f"{name} has shape {values.shape}, but the sample has {n:,} rows. Give one value "
                "for each row. For a network's column of outputs, pass outputs[:, 0]."
            )
        return values


def _is_traced(*arrays: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arrays))


def _as_array(values: ArrayLike) -> np.ndarray | Array:
    return jnp.asarray(values) if _is_traced(values) else np.asarray(values)


def risk_sets(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
) -> RiskSets:
    """Rank a sample once, for the sums of a loss or of a new method.

    Call it outside ``jit`` on NumPy's float64 times, and it works in 32-bit mode too. Bad data then
    raise an error. On traced times it needs 64-bit mode, and bad data make ``ok`` False.

    Parameters
    ----------
    entry
        The time of entry, or None if everybody is followed from the start.
    boundary
        By default the rule that ``jaxsurv.fit_cox`` would choose. State it for mini-batches, each
        of which would otherwise get its own.

    The other arguments are those of ``jaxsurv.fit_cox``.

    Examples
    --------
    >>> sets = risk_sets([0.0, 0.0, 2.5], [1.0, 4.0, 3.0], [True, False, True])
    >>> sets.sums([1, 10, 100]).tolist(), sets.while_at_risk([1, 10, 100]).tolist()
    ([11.0, 10.0, 110.0], [1.0, 111.0, 100.0])
    """
    check_option("boundary", boundary, Boundary | None)
    if not _is_traced(entry, time, event, strata, mask):
        with own_settings(), jax.core.eval_context():
            return RiskSets(_checked(entry, time, event, boundary, strata, n_strata, mask))
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "The data are traced in 32-bit mode, where distinct times round into ties. Call "
            "sets = risk_sets(entry, time, event) on the NumPy columns, outside jit. Pass sets to "
            "your function, and use sets.cox_loglik(log_risk) there."
        )
    return RiskSets(_traced(entry, time, event, boundary, strata, n_strata, mask))


def cox_loglik(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None,
    log_risk: ArrayLike,
    *,
    ties: CoxFitTies = "efron",
    boundary: Boundary | None = None,
    strata: ArrayLike | None = None,
    n_strata: int | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Array:
    """Cox's log partial likelihood under delayed entry. Its negative is a loss to minimise.

    It ranks the sample at every call. To train, call ``risk_sets`` once and use its ``cox_loglik``.

    Parameters
    ----------
    log_risk
        Each row's log relative hazard: the higher, the earlier the event. The result is NaN if one
        is not finite, or if that of an event is over about 340 below the highest.

    The other arguments are those of ``risk_sets``.

    Examples
    --------
    >>> round(float(cox_loglik(None, [1.0, 2.0], [True, True], [0.0, 0.0])), 4)
    -0.6931
    """
    options: dict[str, Any] = dict(boundary=boundary, strata=strata, n_strata=n_strata, mask=mask)
    sets = risk_sets(entry, time, event, **options)
    return sets.cox_loglik(log_risk, ties=ties, case_weights=case_weights)


@compiled
def _traced(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None,
    boundary: Boundary | None,
    strata: ArrayLike | None,
    n_strata: int | None,
    mask: ArrayLike | None,
) -> RankedStays:
    data = truncated_data(entries_or_none(entry, time), time, event, mask, None, "closed")
    codes, in_range = stratum_codes(strata, n_strata, data.mask)
    ranks, ok, rule = data.ranks(), data.valid & in_range, boundary or "closed"
    flags: Any = (rule != "closed", rule == "rounded")
    if chooses := boundary is None and entry is not None:
        counts = tie_counts(ranks, data.event, 1.0 * data.mask)
        is_exact, is_rounded, are_few = counts.signs()
        flags = ~is_exact & (is_rounded | are_few), ~is_exact & is_rounded
        ok &= is_exact | flags[0] | ~counts.matter(False)
    has_two_stops = chooses or rule == "rounded"
    start, *rest = loss.slotted(ranks, codes, data.event, data.mask, *flags, has_two_stops)
    first = None if entry is None and strata is None else start
    return RankedStays(first, *rest, data.mask, ok, len(start))  # type: ignore[arg-type, call-arg]


def _checked(
    entry: ArrayLike | None,
    time: ArrayLike,
    event: ArrayLike | None,
    boundary: Boundary | None,
    strata: ArrayLike | None,
    n_strata: int | None,
    mask: ArrayLike | None,
) -> RankedStays:
    given = dict(entry=entry, time=time, event=event, strata=strata, mask=mask)
    columns = _sound_columns(
        {k: np.asarray(x) for k, x in given.items() if x is not None}, n_strata
    )
    used, failed, n = columns["mask"], columns["event"], len(columns["time"])
    ranks = rank(columns["entry"], columns["time"])
    if boundary is None and entry is not None:
        counts = jax.device_get(tie_counts(ranks, failed, 1.0 * used))
        boundary = Rule.chosen(recording := counts.recording(), "estimate", None).boundary
        if recording is Recording.DISCRETE and counts.matter(False):
            message = f"Tied times decide the risk sets. {which_rule()}"
            raise DoubtError(message, Code.BOUNDARY_MATTERS.text)
    flags = np.bool_(boundary in ("open", "rounded")), np.bool_(boundary == "rounded")
    codes = columns.get("strata")
    start, stops, *rest = loss.slotted(ranks, codes, failed, used, *flags, bool(flags[1]))
    first = None if entry is None and strata is None else start
    rows = RankedStays(first, stops, *rest, used, np.True_, n)  # type: ignore[arg-type, call-arg]
    # Small samples of one size all share one program, so that they can be stacked for vmap.
    if n > host.SMALL:
        exits, is_event = jax.device_get((stops[0], rows.event))
        may_tie = bool(np.bincount(exits[is_event], minlength=1).max() > 1)
        rows = replace(rows, slots=min(n, host.snug_size(int(exits.max()))), may_tie=may_tie)
    return jax.device_put(rows)


def _sound_columns(given: dict[str, np.ndarray], n_strata: int | None) -> dict[str, np.ndarray]:
    """The columns with their defaults, and with infinite times in the rows that do not count."""
    shapes = {name: x.shape for name, x in given.items()}
    if len(set(shapes.values())) > 1 or len(shapes["time"]) != 1 or not given["time"].size:
        raise InputError(
            f"Each argument must have one row per subject, but the shapes are {shapes}. Use "
            "jax.vmap for a batch of samples."
        )
    for name, column in given.items():
        if column.dtype.kind not in ("biu" if name == "strata" else "biuf"):
            kind = "integer codes from 0" if name == "strata" else "numbers"
            raise InputError(f"{name} holds {column.dtype}. Convert it to {kind}.")
    require_doubles({name: x for name, x in given.items() if not _are_exact(x)})
    if n_strata is not None and "strata" not in given:
        raise InputError("n_strata was given without strata. Pass both, or neither.")
    ones = np.ones(shapes["time"], bool)
    used, event = given.get("mask", ones).astype(bool), given.get("event", ones)
    entry, time = given.get("entry", -np.inf), given["time"]
    codes = given.get("strata", np.zeros((), int))
    faults = {
        "time is missing or infinite": ~np.isfinite(time),
        "entry is missing, or after time,": ~(entry <= time),
        "event is neither 0 nor 1": (event != 0) & (event != 1),
        "strata is not from 0 to n_strata - 1": (codes < 0) | (codes >= (n_strata or np.inf)),
    }
    for fault, rows in faults.items():
        if len(faulty := np.flatnonzero(rows & used)):
            raise InputError(
                f"{fault} {at_rows(faulty)}. Correct those, or leave them out by mask=."
            )
    times = {"entry": entry, "time": time}
    found = {name: np.where(used, np.asarray(x, float), np.inf) for name, x in times.items()}
    strata = {"strata": np.where(used, codes, 0)} if "strata" in given else {}
    return found | strata | {"event": used & (event == 1), "mask": used}


def _are_exact(column: np.ndarray) -> bool:
    """Whether a column in float32 holds only whole numbers, which no rounding can have tied."""
    if column.dtype != np.float32:
        return False
    return bool((np.abs(column) < _EXACT_IN_SINGLE).all() and (column == column.round()).all())
