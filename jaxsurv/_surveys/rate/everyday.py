"""The formation rate in bins, with its errors from a bootstrap."""

from numbers import Real
from typing import Any

import numpy as np

from jaxsurv._core import host
from jaxsurv._core.drivers import HostDriver
from jaxsurv._data.prepared import Sent
from jaxsurv._data.ranks import rank
from jaxsurv._data.stays import Arrangement
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed
from jaxsurv._results.curves import as_times
from jaxsurv._results.inference import critical_value
from jaxsurv._runtime import Budget
from jaxsurv._surveys.cosmology import name_of, volumes
from jaxsurv._surveys.models import Evolution, sums_at
from jaxsurv._surveys.rate.density import bright_sources
from jaxsurv._surveys.rate.result import FormationRate
from jaxsurv._surveys.roots import PAST_ROOT
from jaxsurv._surveys.search import Search
from jaxsurv._surveys.statistic import WORK_PER_ROW
from jaxsurv._wording import option

# By default there are at most so many bins, each with at least so many sources.
_MOST_BINS, _IN_A_BIN = 12, 15
# With fewer sources in a bin, its normal interval is rough.
_FEW = 5


def _edges(bins: Any, redshift: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The edges of the bins, given the sources' redshifts in ascending order."""
    if np.ndim(bins) == 0:
        size = int(np.clip(count.sum() // _IN_A_BIN, 1, _MOST_BINS))
        size = size if bins is None else check_count("bins", bins, 1)
        shares = np.cumsum(count) / count.sum()
        cuts = np.searchsorted(shares, np.arange(1, size) / size - 1e-12)
        # An edge lies between two sources, so that neither of its bins gains by it.
        inner = (redshift[cuts] + redshift.take(cuts + 1, mode="clip")) / 2
        bins = np.unique([redshift[0], *inner, redshift[-1]])
    edges = as_times(bins, "bins")
    if (
        edges.ndim != 1
        or len(edges) < 2
        or edges[0] < 0
        or not (np.diff(edges) > 0).all()
        or np.isinf(edges[-1])
    ):
        raise InputError(
            "bins must be a number of bins, or rising redshifts from 0 up as their edges."
        )
    return edges


def formation_rate_of(
    search: Search,
    cosmology: Any,
    transient: bool,
    above: float | None,
    bins: Any,
    exposure: float,
    n_resamples: int,
    seed: int,
    max_work: float | None,
) -> FormationRate:
    """``SurveyFit.formation_rate``."""
    model, findings = search.model, Findings("the formation rate")
    assert isinstance(model, Evolution)
    n_resamples, seed = check_count("n_resamples", n_resamples, 2), check_seed(seed)
    if not (isinstance(exposure, Real) and 0 < exposure < np.inf):
        raise InputError(f"{option('exposure', exposure)} must be a positive number.")
    redshift, count, driver = model.covariate, model.rows.count, HostDriver()
    edges, k = _edges(bins, redshift[count > 0], count[count > 0]), search.estimate + PAST_ROOT
    place = np.searchsorted(edges, redshift) + (redshift == edges[0])
    seen = np.bincount(place, count, len(edges) + 1)[1:-1]
    if not seen.all():
        empty = np.flatnonzero(seen == 0)[0]
        raise InputError(
            f"No source was seen from {edges[empty]:g} to {edges[empty + 1]:g}, so the rate there "
            "is unknown. Widen that one of the bins."
        )
    threshold = _threshold(above, model.at(k, driver).value, count, model.sign)
    per_volume = 1 / (exposure * volumes(cosmology, edges))

    def weights(count: np.ndarray, k: float) -> np.ndarray:
        value, limit = model.at(k, driver)[:2]
        sent = Sent.of(limit, value, count > 0, count)
        rows = Arrangement(rank(sent.entry, sent.time), None, *sent[2:], len(count))
        stays = rows.stays("closed" if search.closed else "open")
        return rows.as_given(bright_sources(stays, rows.arranged(value < threshold)))

    def binned(each: np.ndarray) -> np.ndarray:
        # A distant transient's clock runs slow, so the survey sees fewer than happen there.
        own, plain = (
            np.bincount(place, x, len(edges) + 1)[:-1]
            for x in (each * (1 + redshift) ** transient, each)
        )
        return np.array([own[1:] * per_volume, np.cumsum(plain)[1:]])

    at_z = _k_by_z(search)

    def resample(index: int) -> np.ndarray:
        drawn = np.random.default_rng([seed, index]).poisson(count) * 1.0
        z = sums_at(model.subset(slice(None), drawn), k, search.closed, driver).z(np)
        budget.advance(work)
        return binned(weights(drawn, at_z(np.nan_to_num(model.sign * z))))

    with Budget(
        "The formation rate", max_work, f"A lower {option('n_resamples')} is cheaper."
    ) as budget:
        budget.expect(n_resamples * (work := 1.5 * WORK_PER_ROW * len(count)))
        stderr = np.std(list(host.in_threads(resample, range(n_resamples))), axis=0, ddof=1)
    if seen.min() < _FEW:
        findings.add(
            Code.FEW_EVENTS,
            f"Some bins have under {_FEW} sources, so their intervals are rough. Use fewer bins.",
        )
    rate, cumulative = binned(each := weights(count, k))
    return FormationRate(
        edges=edges,
        redshift=np.sqrt((1 + edges[:-1]) * (1 + edges[1:])) - 1,
        sources=seen.astype(int),
        rate=rate,
        stderr=stderr[0],
        cumulative=cumulative,
        cumulative_stderr=stderr[1],
        above=model.sign * threshold,
        transient=transient,
        exposure=float(exposure),
        cosmology=name_of(cosmology),
        n_resamples=n_resamples,
        seed=seed,
        _steps=(redshift[count > 0], np.cumsum(each)[count > 0]),
        **findings.fields(),
    )


def _threshold(above: float | None, value: np.ndarray, count: np.ndarray, sign: int) -> float:
    """The value above which sources count, on the scale where brighter is larger."""
    if above is None:
        return float(np.quantile(value, 0.5, weights=count, method="inverted_cdf"))
    ends = value[count > 0].min(), value[count > 0].max()
    if not (isinstance(above, Real) and ends[0] <= sign * above <= ends[1]):
        low, high = sorted(sign * x for x in ends)
        raise InputError(
            f"above={above!r} must lie among the values without their evolution, which run from "
            f"{low:.6g} to {high:.6g}. Nothing is known beyond them."
        )
    return sign * float(above)


def _k_by_z(search: Search) -> Any:
    """A function that gives a resample's k from its z at the whole sample's estimate.

    It takes z to be linear in k up to each end of the interval, which spares a search.
    """
    critical = critical_value(0.95)
    ends, k = search.interval(critical), search.estimate
    if np.isinf(ends).any():
        raise InputError(
            "The interval for k is open, so the rate has no errors. Widen the fit's bounds."
        )
    falls = search.z(ends[0]) > search.z(ends[1])

    def at(z: float) -> float:
        return k + abs(z) / critical * (ends[int((z > 0) == falls)] - k)

    return at
