"""``fit_current_status_copula``."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._association.everyday import FEW, Study, check_reach, start_findings
from jaxsurv._association.likelihood import Estimate, Likelihood, estimate
from jaxsurv._association.rectangles import Rectangles, joined
from jaxsurv._association.result import AssociationFit
from jaxsurv._core import host
from jaxsurv._core.compiled import Kernel
from jaxsurv._core.drivers import HostDriver
from jaxsurv._current_status import statistics
from jaxsurv._current_status.copula_fit import cells
from jaxsurv._current_status.data import check_coarseness, check_panel, in_bands, panels_of
from jaxsurv._current_status.options import BIAS_RESAMPLES, check_bias_adjust, require_two
from jaxsurv._current_status.panel import Panel
from jaxsurv._current_status.stratum import WORK_PER_STATUS, Options, fit_margins, stratum_sums
from jaxsurv._findings import Accept, Code, Findings
from jaxsurv._inputs.arguments import check_count, check_seed, seeded_key
from jaxsurv._inputs.checking import Column
from jaxsurv._inputs.columns import Columns
from jaxsurv._inputs.handling import Handling, MissingValues
from jaxsurv._options import MAX_WORK, CopulaName, Missing
from jaxsurv._results.hypothesis_tests import FEW_DOUBLE_EVENTS
from jaxsurv._runtime import Budget, everyday
from jaxsurv._wording import counted, option
from jaxsurv.copulas import Copula
from jaxsurv.copulas._copula import families_from
from jaxsurv.copulas._family import Family

_uniforms = Kernel(statistics.uniforms, (1, 2), hot=True)
_SMALL_STRATUM = 50


@everyday
def fit_current_status_copula(
    time: Any,
    status: Any,
    *,
    copula: CopulaName | Copula | Sequence[CopulaName | Copula] = "clayton",
    bias_adjust: bool = True,
    bands: ArrayLike | None = None,
    n_resamples: int = BIAS_RESAMPLES,
    seed: int = 0,
    strata: Any = None,
    case_weights: Column | None = None,
    data: Any = None,
    missing: Missing = "raise",
    missing_values: MissingValues = None,
    accept: Accept = (),
    max_work: float | None = MAX_WORK,
) -> AssociationFit:
    """Measure the association of two current-status outcomes, by a copula and Kendall's tau.

    The copula joins the survival functions of the two onset times. Those are estimated first, by
    their NPMLEs (Wang and Ding, 2000), and the errors allow for that.

    Parameters
    ----------
    copula, strata
        As for ``fit_paired_copula``.
    bias_adjust
        Whether to correct the estimate, which overstates the association in samples of any usual
        size. Its bias is found on samples drawn from the fit. ``plain_tau`` is uncorrected.
    n_resamples, seed
        How many such samples, and their seed. They add little noise, so a few are enough.

    The other arguments are those of ``current_status_test``.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> frailty = rng.gamma(0.5, size=(2000, 1))  # which makes tau one half
    >>> onset, age = rng.exponential(size=(2000, 2)) / frailty, rng.exponential(20, size=2000)
    >>> fit = fit_current_status_copula(age, onset <= age[:, None])
    >>> round(fit.tau, 1)
    0.5
    """
    handling = Handling(missing, missing_values, accept)
    columns = check_panel(time, status, data, handling, case_weights, strata)
    return status_copula_of(columns, copula, bias_adjust, bands, n_resamples, seed, max_work)


def status_copula_of(
    columns: Columns,
    copula: Any,
    bias_adjust: bool,
    bands: ArrayLike | None,
    n_resamples: int,
    seed: int,
    max_work: float | None,
) -> AssociationFit:
    """``fit_current_status_copula`` of a checked sample."""
    require_two(columns["status"].shape)
    check_bias_adjust(bias_adjust)
    families, findings = families_from(copula, "copula"), start_findings(columns)
    if not bias_adjust and (n_resamples, seed) != (BIAS_RESAMPLES, 0):
        unused = "n_resamples and seed have no effect without bias_adjust. Leave them out."
        findings.add(Code.UNUSED_OPTION, unused)
    n_resamples, seed = check_count("n_resamples", n_resamples, 2), check_seed(seed)
    time, edges = in_bands(columns, bands)
    _check_strata(columns, findings)
    cheaper = f"{option('bias_adjust', False)} is far cheaper."
    with Budget("The copula fit", max_work, cheaper) as budget:
        drawn = bias_adjust * n_resamples * len(families)
        budget.check(WORK_PER_STATUS * 2 * columns.subjects() * drawn)
        panels = panels_of(columns, time, edges, one_to_a_row=bias_adjust)
        sample = _Sample(panels, HostDriver(budget), seed, n_resamples if bias_adjust else 0)
        sample.examine(bands, findings)
        fields = dict(
            n=columns.subjects(),
            n_events=columns.events("status"),
            n_dropped=columns.n_dropped,
            n_strata=len(panels),
            bands=None if edges is None else tuple(edges.tolist()),
            n_resamples=n_resamples if bias_adjust else None,
            seed=seed if bias_adjust else None,
            _title="Copula fit to current-status data",
        )
        return Study(sample.likelihood, sample.estimate, findings, fields).best_of(families)


def _check_strata(columns: Columns, findings: Findings) -> None:
    sizes = np.array([columns.subjects(rows) for rows in columns.strata.values()])
    if len(sizes) > 1 and sizes[sizes < _SMALL_STRATUM].sum() > sizes.sum() / 2:
        findings.refuse(
            Code.SMALL_STRATA,
            f"Most subjects are in strata of under {_SMALL_STRATUM}. Each stratum's two curves are "
            "then fitted so closely that tau comes out too large, however many strata there are. "
            "Merge the strata.",
            largest=int(sizes.max()),
        )


class _Sample:
    """The strata with their margins fitted."""

    def __init__(
        self, panels: list[Panel], driver: HostDriver, seed: int, n_resamples: int
    ) -> None:
        self.panels, self.driver, self.seed, self.n_resamples = panels, driver, seed, n_resamples
        self.fits = [fit_margins(panel, driver) for panel in panels]
        self.cells = list(map(cells.merged, panels, self.fits))
        self.rows = joined(list(map(partial(cells.rectangles, xp=np), self.cells, self.fits)))
        self.likelihood = Likelihood(self.rows, driver)

    def examine(self, bands: Any, findings: Findings) -> None:
        """Note a rare pair of statuses, times that end early, and bands that go unheeded."""
        counts, ends = np.zeros(4), []
        for panel, fits in zip(self.cells, self.fits, strict=True):
            chances = np.array([fit[group] for fit, group in zip(fits, panel.group, strict=True)])
            informative = panel.count * ((chances > 0) & (chances < 1)).all(axis=0)
            counts += np.bincount(2 * panel.status[0] + panel.status[1], informative, 4)
            ends.append(1 - chances.max(axis=1))
        if (rarest := round(counts.min())) < FEW:
            kinds = (
                "neither event",
                "only the second event",
                "only the first event",
                "both events",
            )
            findings.add(
                Code.FEW_EVENTS,
                f"Only {counted(rarest, 'subject')} had {kinds[counts.argmin()]}, at times when "
                "both outcomes vary. The estimate is rough, and its interval may not cover.",
                is_reason=counts[-1] < FEW_DOUBLE_EVENTS,
                rarest=rarest,
            )
        check_reach(findings, np.average(ends, 0, [x.count.sum() for x in self.cells]))
        self._check_bands(bands, findings)

    def _check_bands(self, bands: Any, findings: Findings) -> None:
        """Note bands that bias tau. In standard errors, that bias is about the test's own."""
        if not any(panel.host_tally(0).max() > 1 for panel in self.panels):
            return
        plain = Options("residual", None, True, None, 0)
        sums = [stratum_sums(panel, plain, None, self.driver) for panel in self.panels]
        if (variance := sum(x.variance for x in sums)) > 0:
            shift = float(abs(sum(x.banding_bias for x in sums)) / np.sqrt(variance))
            check_coarseness(shift, bands, "tau", findings)

    def estimate(self, family: Family) -> Estimate:
        bias = partial(self._score_bias, family) if self.n_resamples else None
        return estimate(self.likelihood, family, self._score_variance, bias)

    def _score_variance(self, slopes: Rectangles) -> np.ndarray:
        total, start = 0, 0
        for panel, fits in zip(self.cells, self.fits, strict=True):
            rows = slice(start, start := start + len(panel.count))
            own = jax.tree.map(lambda x, rows=rows: x[..., rows], slopes)
            total += cells.score_variance(panel, fits, own, np)
        return np.asarray(total)

    def _score_bias(self, family: Family, params: np.ndarray) -> np.ndarray:
        """The mean score with refitted margins, less that with the true ones, whose mean is 0.

        The two share nearly all their noise, which is why few resamples are enough.
        """
        parts = [
            part
            for number in range(len(self.panels))
            for part in self._resampled(number, family, params)
        ]
        return Likelihood(joined(parts), self.driver).at(family, params)[1] / self.n_resamples

    def _resampled(self, number: int, family: Family, params: np.ndarray) -> list[Rectangles]:
        panel, fits = self.panels[number], self.fits[number]
        n = len(panel.count)
        size, key = host.padded_size(n), jax.random.fold_in(seeded_key(self.seed), number)
        margins = (host.pad(x.T, size).T for x in cells.survivals(panel, fits, np))
        joint = np.asarray(cells.neither(family, params, *margins))[:n]

        def one(index: int) -> Rectangles:
            draws = [np.asarray(x)[:n] for x in _uniforms(jax.random.fold_in(key, index), size, 2)]
            drawn = cells.redrawn(panel, fits, joint, draws, np)
            refitted, true = (
                cells.rectangles(cells.merged(drawn, x), x, np)
                for x in (fit_margins(drawn, self.driver), fits)
            )
            return joined([refitted, true._replace(count=-true.count)])

        self.driver.meter.expect(work := 2 * WORK_PER_STATUS * n * self.n_resamples)
        parts = list(host.in_threads(one, range(self.n_resamples), n > host.SMALL))
        self.driver.meter.advance(work)
        return parts
