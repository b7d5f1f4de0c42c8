"""Coverage and size of the methods that measure association, with and without tied times."""

from functools import partial

import jax
import numpy as np
from scipy.integrate import cumulative_trapezoid

import jaxsurv
from benchmarks import harness
from jaxsurv import simulate

TAU, SIZES = 0.3, (500, 5000)
ROUNDING = 0.25  # of the mean lifetime
POINTS = np.array([[0.25, 0.5, 1.0, 1.5], [0.25, 1.0, 0.5, 1.5]])


def samples(sampler, runs, n, **options):
    with jax.enable_x64(True):
        drawn = simulate.run(partial(sampler, n=n, **options), runs, seed=n, progress=False).results
    return zip(*map(np.asarray, drawn), strict=True)


def covers(fit):
    """A fit without an interval counts as a miss."""
    lower, upper = fit.confidence_interval()
    return lower <= TAU <= upper


def pairs(runs, n, tied, copula, tau=TAU):
    """If tied, an event is dated to the next visit, and follow-up ends at a visit."""
    rng = np.random.default_rng(n)
    for first, _, second, _ in samples(simulate.censored_pairs, runs, n, copula=copula, tau=tau):
        times = np.array([first, second, rng.exponential(2, n)])
        first, second, limit = np.ceil(times / ROUNDING) * ROUNDING if tied else times
        yield np.minimum(first, limit), first <= limit, np.minimum(second, limit), second <= limit


def paired_tau(runs, n, tied, copula):
    for sample in pairs(runs, n, tied, copula):
        yield covers(jaxsurv.fit_paired_copula(*sample, copula=copula))


def joint_survival(runs, n, tied):
    alpha = (1 + TAU) / (1 - TAU)
    truth = (np.exp(POINTS * (alpha - 1)).sum(axis=0) - 1) ** (1 / (1 - alpha))
    for sample in pairs(runs, n, tied, "clayton"):
        lower, upper = jaxsurv.joint_survival(*sample).confidence_interval(*POINTS)
        yield (lower <= truth) & (truth <= upper)


def joint_z(runs, n, tied):
    for sample in pairs(runs, n, tied, "clayton", tau=0.0):
        yield abs(jaxsurv.joint_survival(*sample).z(*POINTS)) > 1.96


def sera(runs, n, tied, copula, **options):
    """If tied, everybody is examined on a birthday."""
    rng, pairs = np.random.default_rng(n), dict(copula=copula, tau=TAU)
    for first, _, second, _ in samples(simulate.censored_pairs, runs, n, **pairs):
        age = rng.integers(1, 61, n) if tied else rng.uniform(0, 60, n)
        status = np.column_stack([20 * first < age, 30 * second**0.5 < age])
        given = dict(copula=copula, bands="exact", **options)
        yield covers(jaxsurv.fit_current_status_copula(age, status, **given))


def onsets(rng, n, risk=1.0):
    """Ages up to 60, and two independent outcomes with a constant and a rising hazard."""
    age, (first, second) = rng.uniform(0, 60, n), rng.exponential(size=(2, n)) / risk
    return age, np.column_stack([12 * first < age, 20 * second**0.5 < age])


def banded(runs, n, width, is_corrected=True):
    rng, edges = np.random.default_rng(n), np.arange(0, 61, width) if is_corrected else "exact"
    for age, status in (onsets(rng, n) for _ in range(runs)):
        yield jaxsurv.current_status_test(age // width * width, status, bands=edges).pvalue < 0.05


def adjusted(runs, n, tied, outcome, **options):
    rng = np.random.default_rng(n)
    for _ in range(runs):
        w = np.column_stack([rng.standard_normal(n), rng.random(n) < 0.5])
        age, status = onsets(rng, n, np.exp(w @ [0.5, 0.7]))
        time = np.ceil(age) - 0.5 if tied else age
        given = dict(covariates=w, bands="exact") | options
        yield outcome(jaxsurv.current_status_test(time, status, **given))


def rejects(test):
    return test.pvalue < 0.05


def covers_ratio(test):
    ends = [x["x0"].confidence_interval() for x in test.hazard_ratios.values()]
    return [lower <= np.exp(0.5) <= upper for lower, upper in ends]


def cases():
    for copula in ("clayton", "frank", "gumbel"):
        yield f"Pairs: coverage of tau, {copula}", partial(paired_tau, copula=copula)
    yield "Pairs: coverage of the joint survival, at four points", joint_survival
    yield "Pairs: size of its z, at four points", joint_z
    for copula in ("clayton", "frank", "gumbel"):
        yield f"Current status: coverage of tau, {copula}", partial(sera, copula=copula)
    yield "The same for clayton, uncorrected", partial(sera, copula="clayton", bias_adjust=False)
    yield "Size given covariates", partial(adjusted, outcome=rejects)
    yield "The same, in bands of 10", partial(adjusted, outcome=rejects, bands=range(0, 61, 10))
    yield "The same, without covariates", partial(adjusted, outcome=rejects, covariates=None)
    yield "Coverage of the hazard ratios", partial(adjusted, outcome=covers_ratio)


def percent(outcomes):
    """With the range, if there are several rates."""
    rates = 100 * np.atleast_1d(np.mean(list(outcomes), axis=0))
    return " to ".join(dict.fromkeys(f"{x:.1f}" for x in (rates.min(), rates.max())))


def coverage(runs):
    designs = [(n, tied) for n in SIZES for tied in (False, True)]
    harness.table_header("%", *(f"{n:,}{', tied' * tied}" for n, tied in designs))
    for name, case in cases():
        harness.table_row(name, *(percent(case(runs, *design)) for design in designs))


def bands(runs):
    sizes = (*SIZES, 50_000)
    harness.table_header("Size in %, with the edges (as exact times)", *(f"{n:,}" for n in sizes))
    for width in (5, 10, 20):
        rates = ([percent(banded(runs, n, width, x)) for x in (True, False)] for n in sizes)
        harness.table_row(f"Bands of {width} years", *(f"{a} ({b})" for a, b in rates))


def printed_variance(x, y, rate=0.5):
    """Theorem 2.1 of Kim and Cai as printed, for the independent exponential pairs above."""
    first, second, limit = np.random.default_rng(0).exponential([[1], [1], [1 / rate]], (3, 4**11))
    grid, later = np.linspace(0, max(x, y), 4001), max(x, y)
    alone, either = np.exp(-grid), 1 - np.expm1(-grid) ** 2

    def lost(end, alive):
        """The integral of -dG / (G^2 alive), by the trapezoid rule."""
        steps = cumulative_trapezoid(rate * np.exp(rate * grid) / alive, grid, initial=0)
        return np.interp(end, grid, steps)

    def martingale(time, end, alive):
        jump = (limit < np.minimum(time, end)) * np.interp(limit, grid, np.exp(rate * grid) / alive)
        return jump - lost(np.minimum(np.minimum(time, limit), end), alive)

    h1, h2 = np.exp(-(1 + rate) * np.array([x, y]))
    h, shared = np.exp(-x - y - rate * later), martingale(np.maximum(first, second), later, either)
    total = 1 / h - 1 / h1 - 1 / h2 + 4 * h / (h1 * h2) - 3 + lost(x, alone) + lost(y, alone)
    total -= lost(later, either) + 2 * lost(x, either) + 2 * lost(y, either)
    for own, at, share, other, end in (first, x, h1, second, y), (second, y, h2, first, x):
        seen = np.minimum(own, limit) >= at
        total += 2 * np.mean(seen * (martingale(other, end, alone) - shared)) / share
    return np.exp(-2 * (x + y)) * total


def theorem(runs, n=2000):
    fits = [jaxsurv.joint_survival(*x) for x in pairs(4 * runs, n, False, "clayton", tau=0.0)]
    gaps = np.array([x(*POINTS) - x.under_independence(*POINTS) for x in fits])
    ours = np.mean([(gap / x.z(*POINTS)) ** 2 for gap, x in zip(gaps, fits, strict=True)], axis=0)
    harness.table_header("n times the departure's variance at", "Simulated", "Ours", "As printed")
    for point, *found in zip(POINTS.T, n * gaps.var(axis=0), n * ours, strict=True):
        cells = (f"{x:.4f}" for x in (*found, printed_variance(*point)))
        harness.table_row(", ".join(map(str, point)), *cells)


if __name__ == "__main__":
    harness.run_calibration(__doc__, coverage, bands, theorem)
