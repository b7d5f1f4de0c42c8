"""A user's survey as a checked ``Evolution``: values, their limits, a covariate and a transform."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv._core import host
from jaxsurv._data.sample import CheckedSample
from jaxsurv._errors import InputError
from jaxsurv._inputs.arrays import Data
from jaxsurv._inputs.checking import Column, check_columns
from jaxsurv._inputs.columns import Columns, require_rows
from jaxsurv._inputs.missing import Handling
from jaxsurv._inputs.signs import check_repeats
from jaxsurv._options import EvolutionScale, LimitSide, check_option
from jaxsurv._surveys.models import Evolution, PowerLaw, survey_rows
from jaxsurv._wording import option


def check_survey(
    value: Column,
    limit: Column,
    covariate: Column,
    data: Data,
    handling: Handling,
    case_weights: Column | None,
) -> Columns:
    """Check the columns "value", "limit" and "covariate"."""
    columns = check_columns(
        {"value": value, "limit": limit},
        {},
        numbers={"covariate": covariate},
        infinite={"limit": (-np.inf, np.inf)},
        data=data,
        handling=handling,
        case_weights=case_weights,
    )
    check_repeats(require_rows(columns), "value", "covariate", None)
    return columns


def side_of(columns: Columns, transform: Any, side: LimitSide | None) -> LimitSide:
    """Which side the limits are on. For a user's function the data tell."""
    check_option("side", side, LimitSide | None)
    value, limit = columns["value"], columns["limit"]
    outside: dict[LimitSide, np.ndarray] = {"lower": value < limit, "upper": value > limit}
    if side is None and isinstance(transform, str):
        side = "upper" if transform == "magnitude" else "lower"
    side = side or min(outside, key=lambda name: outside[name].sum())
    if outside[side].any():
        other: LimitSide = "upper" if side == "lower" else "lower"
        remedy = "A value must be within its limit to be seen: correct or remove those rows."
        if not outside[other].any():
            remedy = f"If they are {other} limits, pass {option('side', other)}."
        raise InputError(
            f"{columns.labels['value']} is {'below' if side == 'lower' else 'above'} its {side} "
            f"{columns.labels['limit']} in {columns.where(outside[side])}. {remedy}"
        )
    return side


def survey_model(columns: Columns, transform: Any, side: str, bounds: np.ndarray) -> Evolution:
    """Build the model, with its rows sorted so that their own order never matters."""
    if not callable(transform):
        check_option("transform", transform, EvolutionScale, "a function of (value, covariate, k)")
        if (below := columns["covariate"] <= -1).any():
            raise InputError(
                f"{columns.labels['covariate']} must be a redshift, above -1, but is not in "
                f"{columns.where(below)}. For another covariate, pass a function as transform."
            )
    function = transform if callable(transform) else PowerLaw(transform)
    for k in (bounds[0], bounds.mean(), bounds[1]):
        _check_transform(columns, function, k)
    sample, size = CheckedSample(columns), host.padded_size(len(columns))
    given = map(sample.on_device, ("value", "limit", "covariate"))
    rows, covariate = survey_rows(*given, sample.counts, size)
    # A power law is monotone in k, so it is finite between the bounds.
    function = _Finite(function) if callable(transform) else function
    return Evolution(rows, covariate, function, 1 if side == "lower" else -1)


@dataclass(frozen=True)
class _Finite:
    """A transform that is checked at every k, since a pole can lie between those tried at first."""

    function: Callable[..., Any]

    def __call__(self, value: np.ndarray, covariate: np.ndarray, k: float) -> np.ndarray:
        found = np.asarray(self.function(value, covariate, float(k)), float)
        if (faulty := ~np.isfinite(found)).any():
            raise InputError(
                f"transform is not finite at k = {k:g}, for the value {value[faulty][0]:g} and the "
                f"covariate {covariate[faulty][0]:g}. Narrow the bounds, or correct it."
            )
        return found


def _check_transform(columns: Columns, function: Callable[..., Any], k: float) -> None:
    value, covariate = columns["value"], columns["covariate"]
    limit = np.where(np.isfinite(columns["limit"]), columns["limit"], value)
    # A step towards the limit, or else towards the middle, stays within the function's domain.
    toward = np.where(limit == value, np.median(value), limit)
    points = (value, limit, value + (toward - value) / 100)
    try:
        with np.errstate(all="ignore"):
            moved = [np.asarray(function(x, covariate, float(k)), float) for x in points]
    except (TypeError, ValueError) as error:
        raise InputError(
            "transform must take (value, covariate, k), the first two as arrays, but raised: "
            f"{error}"
        ) from error
    if any(x.shape != value.shape for x in moved):
        raise InputError(
            f"transform must return one number for each row, not the shape {moved[0].shape}."
        )
    if (faulty := ~np.isfinite(moved[0]) | ~np.isfinite(moved[1])).any():
        raise InputError(
            f"transform is not finite at k = {k:g} in {columns.where(faulty)}. Narrow the bounds, "
            "or correct those rows."
        )
    faulty = np.zeros(len(value), bool)
    for point, image in zip(points[1:], moved[1:], strict=True):
        faulty |= np.sign(image - moved[0]) * np.sign(point - value) < 0
    faulty |= (moved[1] == moved[0]) & ~np.isclose(
        limit, value, rtol=1e-9, atol=1e-9 * np.ptp(value)
    )
    if faulty.any():
        raise InputError(
            f"transform does not increase with the value at k = {k:g} in {columns.where(faulty)}. "
            "It must keep the order of values that have one covariate; narrow the bounds, or "
            "correct it."
        )
