"""The density of sources, or the rate of transients, against redshift."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jaxsurv._core import host
from jaxsurv._core.drivers import HostDriver
from jaxsurv._core.stages import sent, stage
from jaxsurv._core.sums import sums_by
from jaxsurv._data.prepared import Sent
from jaxsurv._data.ranks import rank
from jaxsurv._data.stays import Arrangement
from jaxsurv._data.twin_cohort import truncated_data
from jaxsurv._errors import InputError
from jaxsurv._findings import Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed
from jaxsurv._inputs.failures import Failure, twin_result
from jaxsurv._inputs.twins import compiled
from jaxsurv._options import MAX_WORK, Boundary
from jaxsurv._results.display import Result, Table, number
from jaxsurv._results.inference import critical_value, log_interval
from jaxsurv._results.steps import as_times, like_times
from jaxsurv._runtime import Budget
from jaxsurv._surveys.calls.fluxes import cosmology_name, volumes
from jaxsurv._surveys.calls.search import RootSearch
from jaxsurv._surveys.curves import bright_sources
from jaxsurv._surveys.models import Evolution, sums_at, with_counts
from jaxsurv._surveys.roots import PAST_ROOT
from jaxsurv._surveys.statistic import WORK_PER_ROW
from jaxsurv._wording import option

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# By default there are at most this many bins, each with at least this many sources.
_MOST_BINS, _IN_A_BIN = 12, 15
# With fewer sources in a bin, its normal interval is rough.
_FEW = 5


@dataclass(frozen=True, kw_only=True)
class RateOptions:
    """The options of ``SurveyFit.formation_rate``."""

    cosmology: Any  # one of astropy's
    transient: bool = False
    above: float | None = None
    bins: int | npt.ArrayLike | None = None
    exposure: float = 1.0
    n_resamples: int = 200
    seed: int = 0
    max_work: float | None = MAX_WORK

    def __post_init__(self) -> None:
        check_count("n_resamples", self.n_resamples, 2)
        if not (isinstance(self.exposure, Real) and 0 < self.exposure < np.inf):
            raise InputError(f"{option('exposure', self.exposure)} must be a positive number.")


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class FormationRate(Result):
    """How many sources there are in a comoving cubic gigaparsec, in bins of redshift.

    It counts those that are brighter than ``above`` once their evolution is removed, seen or not.
    For transients it is their rate in their own frame. ``cumulative`` is the number up to each
    bin's upper edge. All the errors include that of k.
    """

    edges: np.ndarray
    redshift: np.ndarray  # the middle of each bin, in log(1 + z)
    sources: np.ndarray  # the number seen in each
    rate: np.ndarray
    stderr: np.ndarray
    cumulative: np.ndarray
    cumulative_stderr: np.ndarray
    above: float
    transient: bool
    exposure: float
    cosmology: str
    n_resamples: int
    seed: int
    _steps: tuple[np.ndarray, np.ndarray]  # every source's redshift, and the number up to it

    def cumulative_at(self, redshift: npt.ArrayLike) -> Any:
        """The number of sources in the survey's field, up to any redshifts."""
        passed = np.searchsorted(self._steps[0], as_times(redshift, "redshift"), "right")
        return like_times(np.append(0.0, self._steps[1])[passed])

    def confidence_interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The interval for the rate in each bin, normal on the logarithmic scale."""
        lower, upper = log_interval(self.rate, self.stderr, level)
        return lower, upper

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each bin. ``lower`` and ``upper`` are the rate's interval."""
        import pandas as pd

        (lower, upper), own = self.confidence_interval(level), vars(self)
        columns = {"from": self.edges[:-1], "to": self.edges[1:]}
        columns |= {name: own[name] for name in ("redshift", "sources", "rate", "stderr")}
        columns |= {"lower": lower, "upper": upper}
        return pd.DataFrame(columns | {x: own[x] for x in ("cumulative", "cumulative_stderr")})

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the rate against 1 + z on logarithmic axes, and return them."""
        from jaxsurv._results.plots.surveys import plot_rate

        return plot_rate(self, ax, level)

    def plot_cumulative(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the number of sources up to each redshift, and return the axes."""
        from jaxsurv._results.plots.surveys import plot_cumulative

        band = log_interval(self.cumulative, self.cumulative_stderr, level)
        return plot_cumulative(self, band, ax, level)

    def _table(self) -> Table:
        rows = [
            (
                f"{x[0]:.3g} to {x[1]:.3g}",
                number(x[3]),
                number(x[4], 3),
                f"{number(x[6], 3)} to {number(x[7], 3)}",
                number(x[8], 3),
            )
            for x in self.to_frame().itertuples(index=False)
        ]
        title = "Formation rate" if self.transient else "Density of sources"
        about = (
            f"For sources brighter than {number(self.above)} at redshift 0, in each comoving "
            f"Gpc^3, with an exposure of {self.exposure:g}. Cosmology: {self.cosmology}. Errors "
            f"are from {self.n_resamples:,} resamples (seed {self.seed})."
        )
        header = (
            "redshift",
            "seen",
            "rate" if self.transient else "density",
            "95% interval",
            "cumulative",
        )
        return Table(title, rows, header, [about, *self.cautions])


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


@stage()
def _binned(each: Array, place: Array, dilation: Array, edges: Array) -> list[Array]:
    return [sums_by(place, x, len(edges)) for x in (each * dilation, each)]


def estimate_rate(search: RootSearch, options: RateOptions) -> FormationRate:
    """The density or the rate of a fitted survey's sources."""
    model, findings, seed = search.model, Findings("the formation rate"), check_seed(options.seed)
    assert isinstance(model, Evolution)
    transient, exposure, n_resamples = options.transient, options.exposure, options.n_resamples
    (redshift, count), driver = map(np.asarray, (model.covariate, model.rows.count)), HostDriver()
    edges, k = (
        _edges(options.bins, redshift[count > 0], count[count > 0]),
        search.estimate + PAST_ROOT,
    )
    place = np.searchsorted(edges, redshift) + (redshift == edges[0])
    seen = np.bincount(place, count, len(edges) + 1)[1:-1]
    if not seen.all():
        empty = np.flatnonzero(seen == 0)[0]
        raise InputError(
            f"No source was seen from {edges[empty]:g} to {edges[empty + 1]:g}, so the rate there "
            "is unknown. Widen that one of the bins."
        )
    threshold = _threshold(options.above, np.asarray(model.at(k).value), count, model.sign)
    per_volume = 1 / (exposure * volumes(options.cosmology, edges))

    # A distant transient's clock runs slow, so the survey sees fewer than happen there.
    places, dilation = sent(place.astype(np.int32)), sent((1 + redshift) ** transient)

    def counted(count: np.ndarray, k: float) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        """The rate in each bin and the number up to it; and a way to fetch each row's weight."""
        value, limit = model.at(k)[:2]
        given = Sent.of(limit, value, count > 0, count)
        rows = Arrangement(rank(given.entry, given.time), None, *given[2:], len(count))
        stays = rows.stays("closed" if search.closed else "open")
        each = bright_sources(stays, rows.arranged(value < threshold))
        own, plain = jax.device_get(
            _binned(each, rows.arranged(places), rows.arranged(dilation), edges)
        )
        return np.array([own[1:] * per_volume, np.cumsum(plain)[1:]]), partial(rows.as_given, each)

    at_z = _k_by_z(search)

    def resample(index: int) -> np.ndarray:
        drawn = np.random.default_rng([seed, index]).poisson(count) * 1.0
        z = sums_at(with_counts(model, drawn), k, search.closed, driver).z(np)
        budget.advance(work)
        return counted(drawn, at_z(float(np.nan_to_num(model.sign * z))))[0]

    with Budget(
        "The formation rate", options.max_work, f"A lower {option('n_resamples')} is cheaper."
    ) as budget:
        budget.expect(n_resamples * (work := 1.5 * WORK_PER_ROW * len(count)))
        stderr = np.std(list(host.in_threads(resample, range(n_resamples))), axis=0, ddof=1)
    if seen.min() < _FEW:
        findings.add(
            Code.FEW_EVENTS,
            f"Some bins have under {_FEW} sources, so their intervals are rough. Use fewer bins.",
        )
    (rate, cumulative), weights = counted(count, k)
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
        cosmology=cosmology_name(options.cosmology),
        n_resamples=n_resamples,
        seed=seed,
        _steps=(redshift[count > 0], np.cumsum(weights())[count > 0]),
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


def _k_by_z(search: RootSearch) -> Callable[[float], float]:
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


@twin_result(Failure.OUT_OF_RANGE)
class SourceWeights(NamedTuple):
    """For each row, the number of sources that it stands for. ``ok`` is False for invalid data."""

    weights: Array
    ok: Array


@compiled
def source_weights(
    value: ArrayLike,
    limit: ArrayLike,
    *,
    above: ArrayLike,
    boundary: Boundary = "closed",
    mask: ArrayLike | None = None,
    case_weights: ArrayLike | None = None,
) -> SourceWeights:
    """The twin of a survey's formation rate: sum these weights over any range of redshifts.

    Parameters
    ----------
    value, limit
        The values and their lower limits, with the evolution removed. Negate magnitudes.
    above
        Count the sources whose value is at least this.

    The other arguments are those of ``jaxsurv.efron_petrosian``.
    """
    data = truncated_data(limit, value, None, mask, case_weights, boundary)
    weights = bright_sources(data.stays(), data.time < jnp.asarray(above))
    ok = data.valid & jnp.isfinite(jnp.asarray(above))
    return SourceWeights(jnp.where(ok, weights, jnp.nan), ok)
