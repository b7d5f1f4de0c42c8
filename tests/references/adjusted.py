"""Standardised curves and absolute risks, one event time at a time, with Breslow's ties."""

import numpy as np


def _steps(entry, time, event, x, weights, strata, beta):
    """For each stratum and event time: the hazard's step, and the score and information there."""
    for s, t in sorted(set(zip(strata[event], time[event], strict=True))):
        at_risk = weights * np.exp(x @ beta) * ((strata == s) & (entry < t) & (t <= time))
        failing = weights * (event & (time == t) & (strata == s))
        centred = x - at_risk @ x / at_risk.sum()
        spread = centred.T * at_risk @ centred / at_risk.sum()
        yield s, t, failing.sum() / at_risk.sum(), failing @ centred, failing.sum() * spread


def fit(*sample):
    """The coefficients; and the stratum, time and size of each step of the hazard."""
    beta = np.zeros(sample[3].shape[1])
    for _ in range(12):
        *steps, score, information = map(np.array, zip(*_steps(*sample, beta), strict=True))
        beta = beta + np.linalg.solve(information.sum(axis=0), score.sum(axis=0))
    return beta, *steps


def standardised(entry, time, event, x, weights, strata, setting, t, is_population):
    """The rows of the sample are held fixed, and those of the population are not."""
    beta, stratum, times, steps = fit(entry, time, event, x, weights, strata)
    own = (strata[:, None] == stratum[None]) * steps[None]
    shares = np.ones(len(x))
    if is_population:
        shares = weights * np.exp(np.exp(x @ beta) * (own * (times[None] <= entry[:, None])).sum(1))
    curves = np.exp(-np.exp(setting @ beta)[:, None] * (own @ (times[:, None] <= t[None])))
    return shares @ curves / shares.sum()


def absolute_risk(entry, time, cause, x, weights, profile, t):
    """That of cause 1."""
    rates = {}
    for k in 1, 2:
        beta, _, times, steps = fit(entry, time, cause == k, x, weights, np.zeros(len(x)))
        for at, step in zip(times, steps, strict=True):
            rates.setdefault(at, [0, 0])[k - 1] = step * np.exp(profile @ beta)
    free, risk = 1.0, np.zeros(len(t))
    for at, (first, second) in sorted(rates.items()):
        leaving = first + second if first + second <= 1 else 1 - np.exp(-first - second)
        risk += (at <= t) * free * leaving * first / (first + second)
        free *= 1 - leaving
    return risk


def with_error(function, n):
    """A function of the weights at weights of 1, and its infinitesimal jackknife by differences."""
    slopes = [(function(1 + x) - function(1 - x)) / 2e-5 for x in 1e-5 * np.eye(n)]
    return function(np.ones(n)), np.linalg.norm(slopes, axis=0)
