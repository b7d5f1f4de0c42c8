"""The result of a copula fit, and the inference that its twin shares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from jax import Array
from scipy.special import expit, logit

from jaxsurv._core.backend import own_settings
from jaxsurv._core.compiled import kernel
from jaxsurv._core.stages import EitherArray
from jaxsurv._data.doubts import check_inclusion
from jaxsurv._data.prepared import RankedCohort
from jaxsurv._errors import FitWarning, InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._options import Boundary, Censoring, Ties, check_option
from jaxsurv._results.curves import Curve
from jaxsurv._results.display import Line, Result, number, p_equals, with_interval
from jaxsurv._results.inference import (
    critical_value,
    normal_interval,
    root_of,
    tau_interval,
    wald_test,
)
from jaxsurv._results.steps import like_times
from jaxsurv._truncation.calls import copula_check
from jaxsurv._truncation.calls.copula_check import GoodnessOfFit
from jaxsurv._truncation.copula_fit.equations.curves import Which
from jaxsurv.copulas._family import Family

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Keeps the ends of a hopeless interval positive and finite in float64.
_LOG_REACH = 30
# The step in a parameter over which the slope of tau is taken.
_STEP = 1e-5


class _Default(str):
    """A name that can be told from the same name passed on purpose."""


_LOG_ALPHA: Any = _Default("log_alpha")


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class CopulaFit(Result):
    """A semi-survival copula fit. Whatever is NaN or doubtful is explained in ``reason``.

    The fields about alpha are arrays for a family of several parameters. ``log_alpha`` and its
    error are None if the family lets alpha be negative, and all errors are None with
    ``variance=None``.
    """

    copula: str
    method: str
    variance: str | None
    boundary: Boundary
    alpha: Any
    alpha_stderr: Any
    log_alpha: Any
    log_alpha_stderr: Any
    tau: float  # Kendall's tau of (entry, time) before truncation
    tau_stderr: float | None
    c: float
    c_stderr: float | None
    wald: float | None  # chi-square against independence
    pvalue: float | None
    converged: bool
    n: int
    n_dropped: int
    n_excluded: int
    n_events: int | None = None
    censoring: Censoring = "independent"
    ties: Ties = "table"
    start: float | None = None
    _sample: RankedCohort
    _family: Family
    _params: np.ndarray
    _params_stderr: np.ndarray
    _moves: Callable[[], np.ndarray] | None
    _make_curve: Callable[[Which], Curve] | None
    _curves: dict[Which, Curve] = field(default_factory=dict)  # those that were asked for

    def _curve(self, which: Which) -> Curve:
        if self._make_curve is None:
            raise InputError(f"This fit has no curves. {self.reason}")
        if which not in self._curves:
            why = self.reason if self.variance else "fit again with variance='jackknife'."
            curve = self._make_curve(which)
            self._curves[which] = replace(curve, findings=self.findings, _why_no_stderr=why or "")
        return self._curves[which]

    @property
    def survival(self) -> Curve:
        """The survival curve of the event time in the population, corrected for the dependence."""
        return self._curve("survival")

    @property
    def entry_cdf(self) -> Curve:
        """The distribution function of entry in the population."""
        return self._curve("entry_cdf")

    @property
    def censoring_survival(self) -> Curve:
        """The survival curve of the censoring time; if that is "residual", since entry."""
        return self._curve("censoring_survival")

    def confidence_interval(
        self,
        parameter: Literal["log_alpha", "alpha", "tau", "c"] | float = _LOG_ALPHA,
        level: float = 0.95,
    ) -> tuple[Any, Any]:
        """The normal interval for "log_alpha", which is carried to "alpha" and "tau"; or for "c".

        With ``censoring="residual"`` that of c is normal on the logit scale. Otherwise it is normal
        for c itself, as published, unless that would reach 0: then it is normal for log c.

        A number in place of the parameter is the level. For a family without a ``log_alpha``, the
        default is "alpha".
        """
        if isinstance(parameter, float):
            return self.confidence_interval(level=parameter)
        family, critical = self._family, critical_value(level)
        if parameter is _LOG_ALPHA and self.log_alpha is None:
            parameter = "alpha"
        self._check_parameter(parameter, Literal["alpha", "tau", "c"])
        if self.c_stderr is None or self.tau_stderr is None:
            raise InputError("This fit has no intervals. Fit again with variance='jackknife'.")
        sides = np.array([-critical, critical])
        ends = normal_interval(self._params, self._params_stderr, level)
        if parameter == "c":
            ends = _c_interval(self.c, sides * self.c_stderr, self.censoring == "residual")
        elif parameter == "tau" and family.n_parameters > 1:
            ends = np.array(tau_interval(self.tau, self.tau_stderr, level))
        elif parameter == "tau":
            ends = np.sort([association(family, end) for end in family.clipped(ends)])
        else:
            ends = family.clipped(ends)
            if parameter == "alpha":
                ends = np.where(family.logged, np.exp(np.minimum(ends, 700)), ends)
            ends = ends if family.is_vector else ends[:, 0]
        return like_times(ends[0]), like_times(ends[1])

    def _check_parameter(self, parameter: str, others: Any) -> None:
        allowed = others if self.log_alpha is None else Literal["log_alpha"] | others
        check_option("parameter", parameter, allowed)

    def replicates(self, parameter: Literal["log_alpha", "alpha", "c"] = "log_alpha") -> np.ndarray:
        """An estimate with one subject deleted, for each row as it was passed.

        A row that was not used leaves the estimate as it is, and NaN marks a refit that has no
        solution. With ``variance="analytic"``, or the full likelihood, it is one Newton step.
        """
        self._check_parameter(parameter, Literal["alpha", "c"])
        if self._moves is None:
            why = self.reason if self.variance else "Fit again with variance='jackknife'."
            raise InputError(f"This fit has no replicates. {why}")
        values = np.append(self._params, self.c) + self._moves().T
        params = values[:, :-1]
        if parameter == "alpha":
            params = np.where(self._family.logged, np.exp(params), params)
        return (
            values[:, -1]
            if parameter == "c"
            else params
            if self._family.is_vector
            else params[:, 0]
        )

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Compare the events with those that the fit expects, in 12 cells.

        The cells are thirds of the events' entries, by four stretches of time since entry that end
        at 15%, 35% and 60% of the events. The test sees a healthier or sicker spell after entry,
        which no copula describes. It hardly tells one family from another.
        """
        curves = (self.entry_cdf, self.survival)
        return copula_check.run(self._sample, self._family, self._params, *curves)

    def plot(self, ax: "Axes | None" = None, *, level: float | None = 0.95) -> "Axes":
        """Draw the survival curve with its band and the numbers at risk."""
        return self.survival.plot(ax, level=level)

    def _line(self, parameter: Literal["alpha", "tau", "c"]) -> str:
        if self.c_stderr is None:
            return number(getattr(self, parameter))
        return with_interval(getattr(self, parameter), self.confidence_interval(parameter))

    def _heading(self) -> str:
        return f"Semi-survival copula fit: {self.copula}, {self.method}, {self.boundary} boundary"

    def _lines(self) -> list[Line]:
        lines: list[Line] = [
            ("censoring", self.censoring),
            *([] if self.ties == "table" else [("ties", self.ties)]),
            ("alpha", self._line("alpha")),
            ("Kendall's tau", self._line("tau")),
            ("c (inclusion probability)", self._line("c")),
        ]
        if self.pvalue is not None:
            lines.append(("Wald chi-square", f"{number(self.wald)} ({p_equals(self.pvalue)})"))
        return lines + (self.survival._survival_lines() if self._make_curve else [])

    def _notes(self) -> Sequence[str | None]:
        lean = f"The fitted association is {'positive' if self.tau > 0 else 'negative'}."
        return [lean if self.converged and self.tau != 0 else None, *super()._notes()]


def _c_interval(c: float, margins: np.ndarray, is_probability: bool) -> np.ndarray:
    if is_probability and c < 1 - 1e-9:
        return expit(logit(c) + np.maximum(margins / (c * (1 - c)), -_LOG_REACH))
    if c + margins[0] <= 0:
        margins = c * np.expm1(np.clip(margins / c, -_LOG_REACH, _LOG_REACH))
    return np.minimum(c + margins, max(c, 1.0) if is_probability else np.inf)


@kernel(0)
def _tau(family: Family, params: jax.Array) -> jax.Array:
    return family.tau(params)


def association(family: Family, params: np.ndarray) -> float:
    """Kendall's tau of (entry, time): the copula joins a distribution to a survival function."""
    with own_settings():
        return 0.0 - float(_tau(family, params))


def taus_around(family: Family, params: Any) -> list[Any]:
    """Start to compute the family's own tau: at the parameters, and a step either way in each."""
    steps = _STEP * np.eye(family.n_parameters)
    return [_tau(family, params + step) for step in (0 * steps[0], *steps, *-steps)]


def estimates_and_errors(
    family: Family, point: np.ndarray | Array, covariance: np.ndarray | Array | None, xp: ModuleType
) -> dict[str, Any]:
    """The fields of a result, by name; None for those that the family or the fit lacks.

    ``point`` is the family's parameters and then log c; ``covariance`` is of those and c itself.
    """

    def shaped(values: EitherArray) -> Array | float | np.ndarray:
        return values if family.is_vector else values[0]

    params, logged = point[:-1], family.logged.all()
    growth = xp.where(family.logged, xp.exp(xp.where(family.logged, params, 0.0)), 1.0)
    found = dict.fromkeys(
        ("alpha_stderr", "log_alpha_stderr", "c_stderr", "wald", "pvalue")
    ) | dict(
        alpha=shaped(xp.where(family.logged, growth, params)),
        log_alpha=shaped(params) if logged else None,
        c=xp.exp(point[-1]),
    )
    if covariance is not None:
        stderr: Any = root_of(xp.diag(covariance), xp)
        found.update(
            alpha_stderr=shaped(stderr[:-1] * growth),
            log_alpha_stderr=shaped(stderr[:-1]) if logged else None,
            c_stderr=stderr[-1],
        )
        if (family.lower < family.upper).any():
            found["wald"], found["pvalue"] = wald_test(
                params - family.null, covariance[:-1, :-1], xp
            )
    return found


@dataclass(frozen=True)
class Fitted:
    """The parameters followed by log c, and the covariance of the parameters and c itself."""

    point: np.ndarray
    covariance: np.ndarray | None
    taus: Sequence[float]  # from `taus_around`
    converged: bool
    make_curve: Callable[[Which], Curve] | None
    # What deleting a subject adds to the parameters and c, for each row as it was given.
    moves: Callable[[], np.ndarray] | None = None

    @classmethod
    def failed(cls, family: Family) -> "Fitted":
        """The fit that stands for no estimate."""
        size = family.n_parameters
        return cls(np.full(size + 1, np.nan), None, [math.nan] * (2 * size + 1), False, None)


def note_edge(family: Family, params: np.ndarray, findings: Findings) -> None:
    """Note that a fit stopped at a true bound of its family."""
    where = "independence" if np.allclose(params, family.null) else "a bound"
    findings.fail(
        Code.AT_EDGE,
        f"The {family.name} fit sits at {where}, the edge of its parameter space: the family "
        "cannot express the association in the data, and has no standard errors there. Try "
        "another family.",
    )


def assemble_fit(
    family: Family, fitted: Fitted, variance: str | None, findings: Findings, **fields: Any
) -> CopulaFit:
    """The result, with the given ``fields`` beside those that the fit decides."""
    params, size = fitted.point[:-1], len(fitted.point)
    covariance = np.full((size, size), np.nan) if fitted.covariance is None else fitted.covariance
    found = estimates_and_errors(family, fitted.point, covariance if variance else None, np)
    found = {name: x if x is None else like_times(np.asarray(x)) for name, x in found.items()}
    check_inclusion(found["c"], findings, is_reason=True, warning=FitWarning)
    if fitted.covariance is not None and math.isnan(found["wald"] or 0.0):
        message = "alpha has zero variance, so the Wald test is undefined."
        findings.fail(Code.NO_VARIANCE, message, warning=FitWarning)
    return CopulaFit(
        copula=family.name,
        variance=variance,
        tau=0.0 - float(fitted.taus[0]),  # see `association`
        tau_stderr=_tau_stderr(fitted.taus, covariance[:-1, :-1]) if variance else None,
        converged=fitted.converged,
        _family=family,
        _params=params,
        _moves=fitted.moves,
        _params_stderr=np.asarray(root_of(np.diag(covariance)[:-1])),
        _make_curve=fitted.make_curve,
        **found,
        **fields,
        **findings.fields(),
    )


def _tau_stderr(taus: Sequence[float], covariance: np.ndarray) -> float:
    slope = np.subtract(*np.split(np.array(taus[1:]), 2)) / (2 * _STEP)
    return float(np.sqrt(slope @ covariance @ slope))
