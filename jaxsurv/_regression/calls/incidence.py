"""The cumulative incidence of competing outcomes (Aalen and Johansen, 1978)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.stages import HoldsDeviceArrays, stage
from jaxsurv._data.cohort import Cohort, from_start
from jaxsurv._data.curves import CurveMaker, halfway
from jaxsurv._data.doubts import steady_sample
from jaxsurv._data.stays import Arrangement, Stays
from jaxsurv._data.twin_cohort import entries_or_none, truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Accept, Code
from jaxsurv._inputs.arrays import Data, as_codes, look_up
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.messages import label_order, quoted, same_label
from jaxsurv._inputs.missing import Handling, MissingValues, if_it_is_a_code
from jaxsurv._inputs.signs import is_code
from jaxsurv._inputs.twins import compiled, traced_codes
from jaxsurv._options import Boundary, Missing
from jaxsurv._regression.calls.model import traced_units, units_of
from jaxsurv._regression.incidence import SharedSteps, cause_curve, cause_variance, shared_steps
from jaxsurv._regression.influence import Units
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Line, Result, number, with_interval
from jaxsurv._results.inference import root_of
from jaxsurv._runtime import everyday

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# Beyond this a column hardly holds causes.
_MAX_CAUSES = 50


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of the everyday call."""

    start: float | None = None
    boundary: Boundary | None = None


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CumulativeIncidence(Result):
    """A curve for each cause: ``result[cause]`` is the chance of that outcome by each time."""

    curves: Mapping[Any, Curve]
    n: int
    n_events: int
    n_dropped: int
    n_excluded: int
    start: float | None
    boundary: Boundary

    def __getitem__(self, cause: Any) -> Curve:
        if cause not in self.curves:
            raise KeyError(f"No subject has the outcome {cause!r}. The causes are {quoted(self)}.")
        return self.curves[cause]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.curves)

    def to_frame(
        self, times: npt.ArrayLike | None = None, level: float | None = 0.95
    ) -> "pd.DataFrame":
        """Each cause's ``Curve.to_frame``, one below another."""
        import pandas as pd

        frames = {cause: curve.to_frame(times, level) for cause, curve in self.curves.items()}
        return pd.concat(frames, names=["cause"]).reset_index("cause").reset_index(drop=True)

    def plot(self, ax: "Axes | None" = None, *, level: float | None = 0.95) -> "Axes":
        """Draw the curves with their bands and the numbers at risk, and return the axes."""
        from jaxsurv._results.plots.curves import plot_curves

        steps = [curve._to_draw(str(cause), level) for cause, curve in self.curves.items()]
        return plot_curves(steps, ax, level, quantity="cumulative incidence")

    def _heading(self) -> str:
        return "Cumulative incidence"

    def _lines(self) -> list[Line]:
        first = next(iter(self.curves.values()))
        lines, end = [("boundary", str(self.boundary)), *first._conditions()], first.end or 0.0
        for cause, curve in self.curves.items():
            value = with_interval(curve(end), curve.confidence_interval(end))
            lines.append(
                (f"chance of {cause!r} by then", f"{value}; {number(curve.n_events)} seen")
            )
        return lines


@everyday
def cumulative_incidence(
    entry: Column | None,
    time: Column,
    cause: Column,
    *,
    start: float | None = None,
    censored: Any = 0,
    cluster: Column | None = None,
    boundary: Boundary | None = None,
    case_weights: Column | None = None,
    id: Column | None = None,
    data: Data = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
) -> CumulativeIncidence:
    """The chance of each competing outcome by each time (Aalen and Johansen, 1978).

    It assumes that entry is unrelated to the hazard of every cause. Its errors are the
    infinitesimal jackknife's, so on (entry, exit] rows it is ``survfit`` of R's survival.

    Parameters
    ----------
    entry
        The time of entry, or None if everybody is followed from the start.
    cause
        How each subject's follow-up ended, as codes or as words.
    start
        Condition on being free of every outcome at this time; by default as in ``lynden_bell``.
    censored
        The value of ``cause``, or a list of them, that means no outcome; None if there is none.
    cluster
        Labels of subjects who are not independent, such as the pregnancies of one woman.

    The other arguments are those of ``quasi_independence_test``.

    Examples
    --------
    >>> ends = ["loss", "birth", "loss", "unknown", "birth"]
    >>> first, last = [6, 8, 7, 9, 20], [12, 39, 22, 30, 40]
    >>> risks = cumulative_incidence(first, last, ends, censored="unknown")
    >>> round(risks["loss"](30), 4)
    0.4375
    """
    event, shown = any_outcome(cause, censored, data)
    others = {"cause": cause, "cluster": cluster}
    handling = Handling(missing, missing_values, accept)
    cohort = Cohort.check(
        entry,
        time,
        event,
        data,
        handling,
        id=id,
        labels=others,
        may_be_untruncated=True,
        case_weights=case_weights,
        shown_as={"event": shown},
    )
    check_causes(cohort.columns, censored)
    return run(cohort, Options(start=start, boundary=boundary))


def any_outcome(cause: Column, censored: Any, data: Data) -> tuple[np.ndarray, str]:
    """Whether each row ends in an outcome, and how a message names the causes."""
    shown = f"cause (column {cause!r})" if isinstance(cause, str) else "cause"
    codes, labels = as_codes(
        shown, look_up("cause", cause, data) if isinstance(cause, str) else cause
    )
    is_outcome = np.append(~_censorings(labels, censored, shown), np.nan)
    return is_outcome[np.nan_to_num(codes, nan=-1).astype(np.int64)], shown


def causes_of(columns: Columns) -> dict[int, Any]:
    """The label of each cause that some row ends in, by its code, in order of label."""
    present = np.flatnonzero(np.bincount(columns["cause"][columns["event"]].astype(np.int64)))
    labels = {int(code): _tidy(columns.levels["cause"][code]) for code in present}
    return dict(sorted(labels.items(), key=lambda item: label_order(str(item[1]))))


def check_causes(columns: Columns, censored: Any) -> None:
    """Refuse a cause that looks like a code for missing, and note if nobody is censored."""
    shown, labels = columns.labels["cause"], columns.levels["cause"]
    for code, label in enumerate(labels):
        is_suspect = is_code(label) and abs(float(label)) > 8
        if is_suspect and (rows := columns["event"] & (columns["cause"] == code)).any():
            columns.findings.refuse(
                Code.SUSPECTED_CODE,
                f"{label} looks like a code for missing in {shown}, {columns.at(rows)}. "
                + if_it_is_a_code(columns.name_of("cause"), label),
                value=label,
            )
    if np.ndim(censored) == 0 and censored == 0 and columns["event"].all():
        columns.findings.add(
            Code.NO_CENSORING_CODE,
            f"{shown} is never 0, so nobody was taken as censored, and all its values compete: "
            f"{quoted(sorted(labels))}. If one of them means no outcome, name it with censored=. "
            "If none does, pass censored=None.",
        )


def _censorings(labels: list[Any], censored: Any, shown: str) -> np.ndarray:
    """Which of the labels mean no outcome."""
    if len(labels) > _MAX_CAUSES:
        raise InputError(
            f"{shown} has {len(labels):,} different values. Name a column of outcomes."
        )
    several = isinstance(censored, list | tuple | set)
    wanted = list(censored) if several else [] if censored is None else [censored]
    # Among numbers, 0 may well be absent: then nobody is censored.
    is_default = wanted == [0] and not any(isinstance(label, str) for label in labels)
    absent = [x for x in wanted if not any(same_label(label, x) for label in labels)]
    if absent and not is_default:
        raise InputError(
            f"{shown} never has the value {quoted(absent)}. Its values are {quoted(labels)}. Name "
            "those that mean no outcome with censored=, or pass censored=None if there are none."
        )
    return np.array([any(same_label(label, x) for x in wanted) for label in labels], bool)


@dataclass(frozen=True)
class _Cause(HoldsDeviceArrays):
    """One cause among the stays of a sample."""

    stays: Stays
    shared: SharedSteps
    rows: Array
    units: Units

    def estimate(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per slot: the events, the curve and its standard error."""
        events, values = jax.device_get(cause_curve(self.stays, self.shared, self.rows))
        return events, values, self._stderr(None)

    def _stderr(self, weights: np.ndarray | None) -> np.ndarray:
        found = cause_variance(self.stays, self.shared, self.rows, self.units, weights)
        return np.asarray(root_of(np.asarray(found)))

    @everyday
    def stderr_of_sum(self, weights: np.ndarray) -> float:
        """The standard error of a weighted sum of the curve's values at its own steps."""
        events = np.asarray(cause_curve(self.stays, self.shared, self.rows)[0])
        by_slot = np.zeros(len(events))
        by_slot[events > 0] = weights
        return float(self._stderr(by_slot)[0])


def run(cohort: Cohort, options: Options) -> CumulativeIncidence:
    """Estimate the curves of a cohort that has the column "cause"."""
    cohort.require_true_entries(may_be_split="cluster" in cohort.columns.values)

    def first_curve_under(rule: Boundary) -> str:
        found = run(cohort, replace(options, boundary=rule))
        return halfway(next(iter(found.curves.values())), cohort)

    rule = cohort.rule(options.boundary, "estimate", first_curve_under)
    boundary, findings = rule.boundary, cohort.findings("the cumulative incidence")
    sample = steady_sample(cohort, boundary, options.start, findings)[0]
    columns = from_start(cohort.columns, sample.start)
    rows = (part := cohort.part(columns)).arrangement()
    stays = rows.stays(boundary)
    times = rows.event_times(stays)
    stays = jax.device_put(stays)
    shared, units = (
        shared_steps(stays),
        units_of(columns, stays.count, rows.arranged)[0],
    )
    causes_by_row = rows.arranged(part.on_device("cause"))
    causes = {
        label: _Cause(stays, shared, _has_cause(causes_by_row, code), units)
        for code, label in causes_of(columns).items()
    }
    found = list(host.in_threads(_Cause.estimate, causes.values(), rows.size > host.SMALL))
    if rule.compares:
        rule.judge("the curves", *_distances(rows, boundary, [*causes.values()], found), findings)
    make = CurveMaker(sample, findings=tuple(findings))

    def curve(label: Any, events: np.ndarray, values: np.ndarray, stderr: np.ndarray) -> Curve:
        steps = np.flatnonzero(events)
        return make(
            "incidence",
            name=f"Cumulative incidence of {label}",
            times=times[steps],
            values=values[steps],
            n_events=round(events.sum()),
            _stderr=stderr[steps].take,
            _stderr_of_sum=causes[label].stderr_of_sum,
        )

    return CumulativeIncidence(
        curves={label: curve(label, *x) for label, x in zip(causes, found, strict=True)},
        start=sample.start,
        boundary=boundary,
        **sample.counts(),
        **findings.fields(),
    )


@stage()
def _has_cause(causes: Array, code: ArrayLike) -> Array:
    return causes == code


def _tidy(label: Any) -> Any:
    """Show a code as a whole number, even if its column holds floats."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _distances(
    rows: Arrangement,
    boundary: Boundary,
    causes: list[_Cause],
    found: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> tuple[float, float]:
    """How far this rule and the open one are from the rounded one, at the events' quartiles."""
    if not (
        rows.summary.has_censoring_ties or (boundary == "closed" and rows.summary.has_entry_ties)
    ):
        return 0.0, 0.0
    rounded = rows.stays("rounded")
    rules = [(x, shared_steps(x)) for x in (rounded, rounded._replace(stops=rounded.stops[:1]))]
    shift = coarseness = 0.0
    for cause, (events, values, stderr) in zip(causes, found, strict=True):
        at = np.searchsorted(np.cumsum(events), events.sum() * np.array([0.25, 0.5, 0.75]))
        at = at[stderr[at] > 0]
        middle, opened = (np.asarray(cause_curve(*x, cause.rows)[1])[at] for x in rules)
        shift = np.max(np.abs(values[at] - middle) / stderr[at], initial=shift)
        coarseness = np.max(np.abs(opened - middle) / stderr[at], initial=coarseness)
    return float(shift), float(coarseness)


@twin_result(Failure.OUT_OF_RANGE)
class Incidence(NamedTuple):
    """A row for each cause from 1 on, and a column for each of ``times``.

    Those ascend, may repeat, and are padded with infinity. A curve's value at t is that at the last
    of ``times`` which is at most t.
    """

    times: Array
    incidence: Array
    stderr: Array
    ok: Array


@compiled
def cumulative_incidence_twin(
    entry: ArrayLike | None,
    time: ArrayLike,
    cause: ArrayLike,
    *,
    n_causes: int = 2,
    start: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    boundary: Boundary | None = None,
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> Incidence:
    """The twin of ``jaxsurv.cumulative_incidence``, with derivatives in the weights.

    Parameters
    ----------
    cause, n_causes
        An integer code for each row: 0 if censored, and else from 1 to ``n_causes``.
    """
    if not isinstance(n_causes, int) or n_causes < 1:
        raise InputError(f"n_causes={n_causes!r} must be a whole number of at least 1.")
    event = jnp.asarray(cause) != 0
    data = truncated_data(entries_or_none(entry, time), time, event, mask, case_weights, boundary)
    codes, valid = traced_codes("cause", cause, n_causes + 1, "n_causes", data.mask)
    stays = data.from_start(start).stays()
    shared, units = shared_steps(stays), traced_units(stays.count, cluster)

    def estimate(code: Array) -> tuple[Array, Array]:
        own = (stays, shared, codes == code)
        return cause_curve(*own)[1], jnp.asarray(root_of(cause_variance(*own, units, None), jnp))

    ok = data.valid & valid & (stays.count.sum() > 0)
    values, stderr = (
        jnp.where(ok, x, jnp.nan) for x in lax.map(estimate, jnp.arange(n_causes) + 1)
    )
    return Incidence(
        data.among(stays.event).at_exits(stays.slot_times(data.time)), values, stderr, ok
    )
