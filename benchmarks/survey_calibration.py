"""Coverage and size of the methods for double truncation and of the transformation methods."""

from functools import cache, partial

import numpy as np
from astropy.cosmology import Planck18
from scipy.integrate import cumulative_trapezoid
from scipy.stats import norm

import jaxsurv
from benchmarks.calibrating import Calibration, covers, draw, generator, has, main, rejects, seed_of
from jaxsurv import simulate

N = 400
EFFECTS = {"x0": 0.7, "x1": -0.4}
# Its test of censoring would refuse one of these samples in a hundred.
structural_fit = partial(jaxsurv.fit_transformation, accept="censoring_related")


def structural(rng, censored):
    """Weibull lifetimes with S(1) = 1 / e, and a = -0.4."""
    life, latent = rng.weibull(2, 4 * N), rng.uniform(-0.3, 1.2, 4 * N)
    limit = 1.8 * rng.weibull(2, 4 * N) if censored else np.full(4 * N, np.inf)
    entry, time = 0.6 * latent + 0.4 * life, np.minimum(life, limit)
    rows = np.flatnonzero(entry <= time)[:N]
    return entry[rows], time[rows], (life <= limit)[rows]


def double_truncation(key, width, n):
    sample = draw(key, n, simulate.doubly_truncated, width=width)
    fit, test = (
        jaxsurv.double_truncation_npmle(*sample),
        partial(jaxsurv.double_truncation_test, *sample),
    )
    other, times = sample[0] + generator(key).normal(0, 0.2, n), np.array([0.25, 0.5])
    tests = test(), test(variance="martin-betensky"), test(covariate=other)
    covered = np.full(4, np.nan)
    if fit.converged:
        covered[:2] = covers(fit.cdf.confidence_interval(times), times)
        covered[2] = covers(fit.confidence_interval(), np.mean(width) / (1 + np.mean(width)))
        covered[3] = has(fit, "rough_interval")
    return {
        "Size: unbiased, as published, covariate": np.array([rejects(x.pvalue) for x in tests]),
        "Covers P(0.25), P(0.5)": covered[:2],
        "Covers c; has the finding": covered[2:],
    }


def in_windows(rng, n, design):
    """Weibull times with the log hazard ratios in ``EFFECTS``, and the windows that see them."""
    w = np.column_stack([rng.random(30 * n) < 0.5, rng.standard_normal(30 * n)])
    time = (rng.exponential(size=30 * n) * np.exp(-w @ [*EFFECTS.values()])) ** (1 / 3)
    is_skewed = w[:, 0] == 1 if design == "related" else design == "skewed"
    lower = np.where(is_skewed, rng.exponential(1, 30 * n), rng.uniform(0, 4, 30 * n)) - 1
    upper = lower + 1
    if design in ("right", "cut short"):
        lower, upper = -np.inf + lower, rng.uniform(0, 3 if design == "right" else 1.2, 30 * n)
    kept = np.flatnonzero((lower <= time) & (time <= upper))[:n]
    limits = [x[kept] for x in (lower, time, upper)]
    return [np.ceil(20 * x) / 20 for x in limits] if design == "rounded" else limits, w[kept]


def cox(key, design, n):
    limits, w = in_windows(generator(key), n, design)
    given = dict(covariates=w, accept=["not_identified", "entry_related"])
    fit = jaxsurv.fit_double_truncation_cox(
        *limits, boundary="open" if design == "rounded" else "closed", **given
    )
    hits, outlying = (
        np.array([abs(fit.coef[x] - EFFECTS[x]) < 1.96 * fit.stderr[x] for x in EFFECTS]),
        has(fit, "outlying_times"),
    )
    curve = not fit.reason and covers(
        fit.survival({"x0": 0, "x1": 0}).confidence_interval(0.8), np.exp(-(0.8**3))
    )
    found = {
        "Covers each coefficient": hits,
        "Covers S(0.8)": curve,
        "Refused": has(fit, "not_identified") or has(fit, "entry_related"),
        "Has outlying times": outlying,
        "Covers then": hits + (0 if outlying else np.nan),
    }
    return {name: x + (np.nan if fit.reason else 0) for name, x in found.items()}


class Bursts:
    """Transients that follow Madau and Dickinson's (2014) star formation, with k = 2."""

    def __init__(self, rate_today):
        self.z = np.linspace(0.05, 6, 2000)
        rate = rate_today * (1 + self.z) ** 2.7 / (1 + ((1 + self.z) / 2.9) ** 5.6)
        shell = 4 * np.pi * Planck18.differential_comoving_volume(self.z).to_value("Gpc3 / sr")
        self.happening, self.arriving = (
            cumulative_trapezoid(x * shell, self.z, initial=0) for x in (rate, rate / (1 + self.z))
        )
        self.area = 4 * np.pi * Planck18.luminosity_distance(self.z).to_value("cm") ** 2

    def draw(self, rng, blur=0.0):
        """Fluxes over a limit of 1e-8. ``blur`` is the decades over which detection sets in."""
        z = np.interp(
            rng.uniform(0, self.arriving[-1], rng.poisson(self.arriving[-1])), self.arriving, self.z
        )
        flux = 10 ** rng.normal(50, 0.8, len(z)) * (1 + z) ** 2 / np.interp(z, self.z, self.area)
        seen = np.log10(flux / 1e-8) > blur * rng.random(len(z))
        return flux[seen], z[seen]

    def truth(self, found):
        """The mean rate in each of a result's bins."""
        events = np.diff(np.interp(found.edges, self.z, self.happening))
        volume = np.diff(Planck18.comoving_volume(found.edges).to_value("Gpc3"))
        return events / volume * norm.sf(found.above, 50, 0.8)


bursts_at = cache(Bursts)


def formation(key, rate_today):
    bursts, rng = bursts_at(rate_today), generator(key)
    fit, blurred = (jaxsurv.fit_flux_survey(*bursts.draw(rng, x), flux_limit=1e-8) for x in (0, 1))
    found = fit.formation_rate(transient=True, above=50.5, n_resamples=50, seed=seed_of(key))
    return {
        "Sources": fit.n,
        "Share of bins whose interval covers": covers(
            found.confidence_interval(), bursts.truth(found)
        ).mean(),
        "Scan warns: complete": bool(fit.limit_scan().findings),
        "incomplete": bool(blurred.limit_scan().findings),
        "k: incomplete": blurred.estimate,
    }


def transformation(key, model):
    if model == "flux-limited":
        sample, truth = draw(key, N, simulate.flux_limited), 3
        fit = jaxsurv.efron_petrosian(*sample, transform="log10")
    else:
        fit, truth = structural_fit(*structural(generator(key), model == "censored")), -0.4
    found = {
        "Estimate": fit.estimate,
        "Covers": covers(fit.confidence_interval(), truth),
        "Size of the check of fit": np.nan if fit.fit_pvalue is None else rejects(fit.fit_pvalue),
    }
    return {name: x + (np.nan if fit.reason else 0) for name, x in found.items()}


def bootstrap(key, n_resamples):
    fit = structural_fit(
        *structural(generator(key), True), n_resamples=n_resamples, seed=seed_of(key)
    )
    return {
        "Covers": np.nan if fit.reason else covers(fit.survival.confidence_interval(1), np.exp(-1))
    }


if __name__ == "__main__":
    windows = {"width": [0.25, (0.25, 1.0), (0.1, 0.3), 1.0], "n": [N, 3000]}
    kinds = {
        "design": ["even", "skewed", "right", "rounded", "cut short", "related"],
        "n": [300, 3000],
    }
    models = {"model": ["flux-limited", "structural", "censored"]}
    main(
        __doc__,
        double_truncation=Calibration("Double truncation", double_truncation, 1000, windows),
        cox=Calibration("Cox's model in windows", cox, 1000, kinds),
        formation=Calibration("Surveys of bursts", formation, 100, {"rate_today": [0.25, 2.5]}),
        transformations=Calibration("k = 3, or a = -0.4", transformation, 600, models),
        bootstrap=Calibration(
            "The structural curve, censored", bootstrap, 200, {"n_resamples": 20}
        ),
    )
