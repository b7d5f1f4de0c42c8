"""Coverage and size of the methods that measure association, with and without tied times."""

from functools import cache

import numpy as np
from scipy.integrate import cumulative_trapezoid

import jaxsurv
from benchmarks.calibrating import Calibration, covers, draw, generator, main, rejects
from jaxsurv import simulate

TAU, SIZES = 0.3, (500, 5000)
ROUNDING = 0.25  # of the mean lifetime
POINTS = np.array([[0.25, 0.5, 1.0, 1.5], [0.25, 1.0, 0.5, 1.5]])


def pairs(key, n, tied, copula, tau=TAU):
    """If tied, an event is dated to the next visit, and follow-up ends at a visit."""
    first, _, second, _ = draw(key, n, simulate.censored_pairs, copula=copula, tau=tau)
    times = np.array([first, second, generator(key).exponential(2, n)])
    first, second, limit = np.ceil(times / ROUNDING) * ROUNDING if tied else times
    return np.minimum(first, limit), first <= limit, np.minimum(second, limit), second <= limit


def tau(key, copula, n, tied):
    """A fit without an interval counts as a miss. If tied, sera are taken on a birthday."""
    first, _, second, _ = draw(key, n, simulate.censored_pairs, copula=copula, tau=TAU)
    age = generator(key).integers(1, 61, n) if tied else generator(key).uniform(0, 60, n)
    sera = age, np.column_stack([20 * first < age, 30 * second**0.5 < age])
    given = dict(copula=copula, bands="exact")
    fits = {
        "Pairs": jaxsurv.fit_paired_copula(*pairs(key, n, tied, copula), copula=copula),
        "Current status": jaxsurv.fit_current_status_copula(*sera, **given),
        "Uncorrected": jaxsurv.fit_current_status_copula(*sera, **given, bias_adjust=False),
    }
    return {name: covers(fit.confidence_interval(), TAU) for name, fit in fits.items()}


def joint_survival(key, n, tied):
    alpha = (1 + TAU) / (1 - TAU)
    truth = (np.exp(POINTS * (alpha - 1)).sum(axis=0) - 1) ** (1 / (1 - alpha))
    found, null = (jaxsurv.joint_survival(*pairs(key, n, tied, "clayton", x)) for x in (TAU, 0.0))
    return {
        "Covers": covers(found.confidence_interval(*POINTS), truth),
        "Size of z": abs(null.z(*POINTS)) > 1.96,
    }


def onsets(rng, n, risk=1.0):
    """Ages up to 60, and two independent outcomes with a constant and a rising hazard."""
    age, (first, second) = rng.uniform(0, 60, n), rng.exponential(size=(2, n)) / risk
    return age, np.column_stack([12 * first < age, 20 * second**0.5 < age])


def banded(key, width, n):
    age, status = onsets(generator(key), n)
    each = {"With the edges": np.arange(0, 61, width), "As exact times": "exact"}
    return {
        name: rejects(jaxsurv.current_status_test(age // width * width, status, bands=x).pvalue)
        for name, x in each.items()
    }


def adjusted(key, n, tied):
    rng = generator(key)
    w = np.column_stack([rng.standard_normal(n), rng.random(n) < 0.5])
    age, status = onsets(rng, n, np.exp(w @ [0.5, 0.7]))
    sera = np.ceil(age) - 0.5 if tied else age, status
    tests = {
        "Size": jaxsurv.current_status_test(*sera, covariates=w, bands="exact"),
        "In bands of 10": jaxsurv.current_status_test(*sera, covariates=w, bands=range(0, 61, 10)),
        "Without covariates": jaxsurv.current_status_test(*sera, bands="exact"),
    }
    ends = [x["x0"].confidence_interval() for x in tests["Size"].hazard_ratios.values()]
    sizes = {name: rejects(x.pvalue) for name, x in tests.items()}
    return sizes | {"Covers the hazard ratios": covers(np.transpose(ends), np.exp(0.5))}


@cache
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


def theorem(key, n):
    fit = jaxsurv.joint_survival(*pairs(key, n, False, "clayton", tau=0.0))
    gap = fit(*POINTS) - fit.under_independence(*POINTS)
    return {
        "Simulated": n * gap**2,
        "Ours": n * (gap / fit.z(*POINTS)) ** 2,
        "As printed": np.array([printed_variance(*point) for point in POINTS.T]),
    }


if __name__ == "__main__":
    designs, families = {"n": SIZES, "tied": [False, True]}, ["clayton", "frank", "gumbel"]
    main(
        __doc__,
        tau=Calibration("Coverage of tau", tau, 1000, {"copula": families} | designs),
        joint=Calibration("The joint survival at four points", joint_survival, 1000, designs),
        adjusted=Calibration("Current status given covariates", adjusted, 1000, designs),
        bands=Calibration("Size", banded, 1000, {"width": [5, 10, 20], "n": [*SIZES, 50_000]}),
        theorem=Calibration(
            "n times the departure's variance at four points", theorem, 4000, {"n": 2000}
        ),
    )
