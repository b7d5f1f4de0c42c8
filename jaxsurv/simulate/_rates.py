"""Exponential rates that give a truncated sample the wanted inclusion and censoring."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import InputError
from jaxsurv._options import Censoring, CopulaName, check_option
from jaxsurv._runtime import everyday
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import family_from
from jaxsurv.copulas._parameters import parameters
from jaxsurv.simulate._dependence import even_points


class Rates(NamedTuple):
    """Exponential rates, to pass to ``truncated`` as ``**rates._asdict()``."""

    entry_rate: float
    event_rate: float
    censoring_rate: float


@everyday
def truncation_rates(
    c: float | None = None,
    c_star: float | None = None,
    *,
    censored: float | None = None,
    copula: CopulaName | Copula = "clayton",
    tau: float | None = None,
    alpha: float | None = None,
    censoring: Censoring = "independent",
) -> Rates:
    """Find the rates, with the event rate at 1, by quadrature good to about 1e-3.

    Give ``c`` = P(entry <= event time) alone for no censoring, or any two of ``c``, ``c_star`` =
    P(entry <= observed time) and ``censored``, the censored share of the sample. Residual
    censoring excludes nobody, so give it ``c`` and ``censored``.

    Parameters
    ----------
    c, c_star, censored
        The shares to reach, each between 0 and 1.

    The other arguments are those of ``truncated``.

    Examples
    --------
    >>> [round(rate, 2) for rate in truncation_rates(c=2 / 3, c_star=1 / 2)]
    [2.0, 1.0, 1.0]
    """
    check_option("censoring", censoring, Censoring)
    given = [x for x in (c, c_star, censored) if x is not None]
    if not (len(given) == 2 or given == [c]) or (censoring == "residual" and c_star is not None):
        raise InputError(
            "Give c alone, or two of c, c_star and censored (c and censored for residual "
            "censoring)."
        )
    if not (0 < (0.5 if c is None else c) < 1 and all(0 <= x < 1 for x in given)):
        raise InputError("c, c_star and censored must lie between 0 and 1.")
    if c is not None and c_star is not None and c_star > c:
        raise InputError(f"c_star={c_star} exceeds c={c}, but censoring can only exclude more.")
    family = family_from(copula)
    u, v = even_points(family, parameters(family, tau, alpha, sign=-1)[0])
    unit_entry, failure = -np.log1p(-u), -np.log(v)

    def shares(entry_rate: float, rate: float) -> tuple[float, float]:
        """c_star and the censored share, with the censoring time integrated out."""
        seen = unit_entry <= entry_rate * failure
        entry = unit_entry[seen] / entry_rate
        origin = entry if censoring == "residual" else 0.0
        included = np.exp(-rate * (entry - origin)).sum()
        events = np.exp(-rate * (failure[seen] - origin)).sum()
        return included / len(u), 1 - events / max(included, 1e-300)

    def censoring_rate(entry_rate: float) -> float:
        if censored:
            return _root(lambda rate: shares(entry_rate, rate)[1] - censored)
        if c is None or c_star is None or c_star == c:
            return 0.0
        return _root(lambda rate: shares(entry_rate, rate)[0] - c_star)

    if c is not None:
        entry_rate = float(np.quantile(unit_entry / failure, c))
    else:
        entry_rate = _root(lambda x: shares(x, censoring_rate(x))[0] - (c_star or 0.0))
    return Rates(entry_rate, 1.0, censoring_rate(entry_rate))


def _root(gap: Callable[[float], float]) -> float:
    from scipy.optimize import brentq

    for reach in (1.0, 2.0, 4.0, 8.0):
        if gap(np.exp(-reach)) * gap(np.exp(reach)) <= 0:
            return float(np.exp(brentq(lambda x: gap(np.exp(x)), -reach, reach, xtol=1e-6)))
    raise InputError("No exponential rates reach these targets. Choose less extreme ones.")
