"""The arguments of a regression, checked."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv._core import host
from jaxsurv._data.cohort import Cohort, cohort_columns
from jaxsurv._inputs.checking import Column, names_columns
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.covariates import Given
from jaxsurv._options import Missing
from jaxsurv._regression.influence import Units


def check_regression(
    entry: Column | None,
    time: Column,
    event: Column | None,
    data: Any,
    missing: Missing,
    covariates: Any,
    given: Given,
    *,
    cluster: Column | None = None,
    sampling_weights: Column | None = None,
    offset: Column | None = None,
    **others: Any,
) -> Cohort:
    """Check a cohort with its ``given`` covariates. ``others`` go to ``cohort_columns``."""
    columns = (entry, time, event, cluster, sampling_weights, offset, *others.values())
    if names_columns(covariates) and not any(map(names_columns, columns)):
        data = None  # it has served
    checked = cohort_columns(
        entry,
        time,
        event,
        data,
        missing,
        numbers={"sampling_weights": sampling_weights, "offset": offset, **given.numbers},
        labels={"cluster": cluster, **given.labels},
        may_be_untruncated=True,
        **others,
    )
    return Cohort.of(checked, is_regression=True)


def units_of(
    columns: Columns, count: Array, arranged: Callable[[np.ndarray], np.ndarray]
) -> tuple[Units, int | None]:
    """The independent units, and the number of clusters. ``arranged`` orders a column."""
    related = columns.values.get("cluster", columns.values.get("id"))
    if related is None:
        return Units(count), None
    codes = host.sort_column(related)
    if "cluster" in columns.values:
        return Units(count, jax.device_put(arranged(codes.rank))), len(codes.distinct)
    # The copies of a subject are independent of each other, so their squares add up.
    return Units(*jax.device_put((np.sqrt(count), arranged(codes.rank)))), columns.subjects()
