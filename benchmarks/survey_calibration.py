"""Coverage and size of the methods for double truncation and of the transformation methods."""

import itertools
from functools import partial

import jax
import numpy as np
from astropy.cosmology import Planck18
from scipy.integrate import cumulative_trapezoid
from scipy.stats import norm

import jaxsurv
from benchmarks.cohort_calibration import share
from benchmarks.harness import run_calibration, table_header, table_row
from jaxsurv import simulate

N = 400
EFFECTS = {"x0": 0.7, "x1": -0.4}
# Its test of censoring would refuse one of these samples in a hundred.
structural_fit = partial(jaxsurv.fit_transformation, accept="censoring_related")


def samples(sampler, runs, n=N, **options):
    study = simulate.run(partial(sampler, n=n, **options), runs, seed=0, progress=False)
    return zip(*jax.tree.leaves(study.results), strict=True)


def structural(seed, censored):
    """Weibull lifetimes with S(1) = 1 / e, and a = -0.4."""
    rng = np.random.default_rng(seed)
    life, latent = rng.weibull(2, 4 * N), rng.uniform(-0.3, 1.2, 4 * N)
    limit = 1.8 * rng.weibull(2, 4 * N) if censored else np.full(4 * N, np.inf)
    entry, time = 0.6 * latent + 0.4 * life, np.minimum(life, limit)
    rows = np.flatnonzero(entry <= time)[:N]
    return entry[rows], time[rows], (life <= limit)[rows]


def covers(interval, truth):
    return interval[0] <= truth <= interval[1]


def double_truncation(runs):
    print(f"\nFrom {runs:,} samples of {N}")
    table_header(
        "Windows",
        "Covers: P(0.25), P(0.5)",
        "Size: unbiased, as published, covariate",
        "No estimate",
    )
    for width in 0.25, (0.25, 1.0), (0.1, 0.3):
        covered, rejected = [], []
        for run, sample in enumerate(samples(simulate.doubly_truncated, runs, width=width)):
            fit, test = (
                jaxsurv.double_truncation_npmle(*sample),
                partial(jaxsurv.double_truncation_test, *sample),
            )
            other = sample[0] + np.random.default_rng(run).normal(0, 0.2, N)
            rejected.append(
                [
                    x.pvalue < 0.05
                    for x in (test(), test(variance="martin-betensky"), test(covariate=other))
                ]
            )
            if fit.converged:
                covered.append([covers(fit.cdf.confidence_interval(t), t) for t in (0.25, 0.5)])
        shares = (", ".join(map(share, np.transpose(x))) for x in (covered, rejected))
        table_row(" to ".join(map(str, np.atleast_1d(width))), *shares, str(runs - len(covered)))


def inclusion(runs):
    table_header("Windows", *(f"n = {n:,}: covers c; has the finding" for n in (N, 3000)))
    for width in 0.25, (0.25, 1.0), (0.1, 0.3), 1.0:
        c, cells = np.mean(width) / (1 + np.mean(width)), []
        for n in (N, 3000):
            drawn = samples(simulate.doubly_truncated, runs, n, width=width)
            fits = (
                x for x in itertools.starmap(jaxsurv.double_truncation_npmle, drawn) if x.converged
            )
            found = [(covers(x.confidence_interval(), c), has(x, "rough_interval")) for x in fits]
            cells.append("; ".join(map(share, np.transpose(found))))
        table_row(" to ".join(map(str, np.atleast_1d(width))), *cells)


def has(result, code):
    return any(x.code == code for x in result.findings)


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


def cox(runs):
    """The curve and the findings are from an eighth of the runs."""
    table_header(
        "Windows",
        "n",
        "Covers each coefficient",
        "Covers S(0.8)",
        "Refused",
        "Has outlying times; covers then",
        "No estimate",
    )
    designs = ("even", "skewed", "right", "rounded", "cut short", "related")
    for design, n in itertools.product(designs, (300, 3000)):
        rng, rule = np.random.default_rng(0), "open" if design == "rounded" else "closed"
        hits, more, outlying = [], [], []
        for run in range(runs):
            limits, w = in_windows(rng, n, design)
            given = dict(covariates=w, boundary=rule, accept=["not_identified", "entry_related"])
            fit = jaxsurv.fit_double_truncation_cox(*limits, **given)
            if fit.reason:
                continue
            hits.append([abs(fit.coef[x] - EFFECTS[x]) < 1.96 * fit.stderr[x] for x in EFFECTS])
            outlying += hits[-1] if has(fit, "outlying_times") else []
            if run % 8 == 0:
                curve = fit.survival({"x0": 0, "x1": 0}).confidence_interval(0.8)
                warned = has(fit, "not_identified") or has(fit, "entry_related")
                more.append([covers(curve, np.exp(-(0.8**3))), warned])
        each, rest = (list(map(share, np.transpose(x))) for x in (hits, more))
        apart = f"{len(outlying) / len(EFFECTS) / runs:.1%}; {share(outlying)}"
        table_row(design, f"{n:,}", ", ".join(each), *rest, apart, str(runs - len(hits)))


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


def formation(runs):
    runs //= 10
    print(f"\nFrom {runs} surveys")
    table_header(
        "Sources",
        "Bins whose interval covers",
        "Scan warns: complete",
        "incomplete",
        "Mean k: incomplete",
    )
    for rate_today in (0.25, 2.5):
        bursts, rng, rows = Bursts(rate_today), np.random.default_rng(0), []
        for _ in range(runs):
            fit, blurred = (
                jaxsurv.fit_flux_survey(*bursts.draw(rng, x), flux_limit=1e-8) for x in (0, 1)
            )
            found = fit.formation_rate(transient=True, above=50.5, n_resamples=50)
            (lower, upper), truth = found.confidence_interval(), bursts.truth(found)
            warned = (bool(x.limit_scan().findings) for x in (fit, blurred))
            rows.append(
                [fit.n, np.mean((lower <= truth) & (truth <= upper)), *warned, blurred.estimate]
            )
        n, *shares, k = np.nanmean(rows, axis=0)
        table_row(f"{n:,.0f}", *(f"{x:.1%}" for x in shares), f"{k:.2f}")


def transformations(runs):
    print(f"\nFrom {runs:,} samples of {N}")
    table_header("Model", "Mean estimate", "Covers", "Size of the check of fit", "No single root")
    survey = partial(jaxsurv.efron_petrosian, transform="log10")
    cases = {
        "flux-limited survey, k = 3": (survey, samples(simulate.flux_limited, runs), 3),
        "structural, a = -0.4": (
            structural_fit,
            (structural(k, False) for k in range(runs)),
            -0.4,
        ),
        "the same, censored": (
            structural_fit,
            (structural(k, True) for k in range(runs)),
            -0.4,
        ),
    }
    for name, (method, drawn, truth) in cases.items():
        fits = [fit for fit in (method(*sample) for sample in drawn) if not fit.reason]
        checks = [fit.fit_pvalue < 0.05 for fit in fits if fit.fit_pvalue is not None]
        covered = share([covers(fit.confidence_interval(), truth) for fit in fits])
        table_row(
            name,
            f"{np.mean([x.estimate for x in fits]):.3f}",
            covered,
            share(checks),
            str(runs - len(fits)),
        )


def bootstrap(runs):
    runs //= 8
    fits = (structural_fit(*structural(k, True), n_resamples=20, seed=k) for k in range(runs))
    covered = share(
        [covers(x.survival.confidence_interval(1), np.exp(-1)) for x in fits if not x.reason]
    )
    print(
        f"\nWith 20 resamples, the structural curve's interval covered in {covered} of {runs} "
        "censored samples."
    )


if __name__ == "__main__":
    run_calibration(
        __doc__, double_truncation, inclusion, cox, formation, transformations, bootstrap
    )
