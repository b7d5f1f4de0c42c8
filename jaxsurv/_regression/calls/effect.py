"""The hazard ratio along one numeric covariate, such as that of a spline."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import islice, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import InputError
from jaxsurv._findings import Findings
from jaxsurv._inputs.messages import quoted
from jaxsurv._inputs.terms import keys_of
from jaxsurv._regression.calls.model import HostModel
from jaxsurv._regression.calls.profiles import check_range, name_of, read_profile
from jaxsurv._results.display import number
from jaxsurv._results.hazard_ratios import unlogged
from jaxsurv._results.inference import normal_interval, root_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The panels of one spline in a report's figure.
_MOST_DRAWN = 4


class Effect(NamedTuple):
    """The ratios, and what they are for."""

    frame: "pd.DataFrame"
    label: str
    level: float
    findings: Findings

    def draw(self, ax: "Axes | None") -> "Axes":
        from jaxsurv._results.plots.effects import plot_effect

        return plot_effect(self.frame, ax, self.level, self.label, "hazard ratio")


def partners_of(sample: HostModel, key: str) -> list[str]:
    """The keys of the covariates that one interacts with."""
    return [x for x in keys_of(term for term in sample.terms if key in term.keys) if x != key]


def _numbers(name: str, values: Any) -> np.ndarray:
    found = np.ravel(values)
    if found.dtype.kind not in "iuf" or not found.size or not np.isfinite(found).all():
        raise InputError(f"{name}={values!r:.60} must be finite numbers.")
    return found.astype(float)


def effect_of(
    sample: HostModel,
    covariate: str,
    at: ArrayLike | None,
    against: float | None,
    profile: Mapping[str, Any],
    level: float,
) -> Effect:
    """As ``CoxFit.effect``."""
    import pandas as pd

    keys = {
        name: key
        for key, name in sample.covariates.names.items()
        if key in sample.covariates.numbers
    }
    if covariate not in keys:
        raise InputError(
            f"{covariate!r} is not a numeric covariate. Those are: {quoted(keys) or 'none'}."
        )
    key, findings, columns = keys[covariate], Findings("the effect"), sample.columns
    values = read_profile(sample, profile, findings, partners := partners_of(sample, key))
    if values.keys() - partners:
        others = quoted(sample.covariates.names[x] for x in partners) or "none"
        raise InputError(f"profile is only for what {covariate!r} interacts with: {others}.")
    low, middle, high = np.quantile(
        columns[key], [0.01, 0.5, 0.99], weights=columns.counts, method="inverted_cdf"
    )
    points = np.linspace(low, high, 100) if at is None else _numbers("at", at)
    if len(base := _numbers("against", middle if against is None else against)) > 1:
        raise InputError(f"against={against!r:.60} must be one number.")
    values[key] = np.append(points, base)
    check_range(sample, key, values[key], "at or against", findings)
    terms = np.column_stack(
        [x.of(values) * 1.0 if key in x.keys else 0 * values[key] for x in sample.terms]
    )
    contrasts = terms[:-1] - terms[-1]
    contrasts = contrasts if sample.mixing is None else contrasts @ sample.mixing
    contrasts = contrasts / sample.scales.scale[: len(sample.terms)]
    if contrasts[:, sample.diverging].any() or (
        not contrasts[:, sample.search.kept].any() and np.ptp(values[key])
    ):
        raise InputError(f"{covariate!r} has no finite estimate in this fit: see its findings.")
    logs = contrasts @ sample.search.trial
    stderr = root_of((contrasts @ sample.found.covariance * contrasts).sum(axis=1))
    ratios = unlogged(np.stack([logs, *normal_interval(logs, stderr, level)]))
    frame = pd.DataFrame(
        dict(zip(("value", "ratio", "lower", "upper"), (points, *ratios), strict=True))
    )
    label = f"{covariate}, against {number(base[0])}" + f", for {name_of(profile)}" * bool(profile)
    return Effect(frame, label, level, findings)


def spline_effects(sample: HostModel) -> list[Effect]:
    """That of each spline, in each category that it interacts with and at any number's median."""
    columns, names, found = sample.columns, sample.covariates.names, []
    splines = (x for term in sample.terms for x in term.parts if x.basis and x.basis.width > 1)
    for key in dict.fromkeys(x.keys[0] for x in splines):
        choices = {
            names[x]: [columns.levels[x][int(k)] for k in np.unique(columns[x])]
            if x in columns.levels
            else [float(np.median(columns[x]))]
            for x in partners_of(sample, key)
        }
        for values in islice(product(*choices.values()), _MOST_DRAWN):
            with suppress(InputError):  # the fit's findings say why it has no estimate
                found.append(
                    effect_of(
                        sample,
                        names[key],
                        None,
                        None,
                        dict(zip(choices, values, strict=True)),
                        0.95,
                    )
                )
    return found
