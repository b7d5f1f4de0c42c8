"""The population's curve, the test of time since entry and a copula's cells, row by row."""

import math

import numpy as np

from tests.references.cox import legendre_terms
from tests.references.regression import Cox


def population(model, beta, m, before_entry, times):
    """c, and then the survival at some times."""
    steps = [(t, weight / seen.sum()) for _, t, weight, _, seen in model.events(beta, m)]
    x, z = model.sample
    entered = np.array([sum(h for t, h in steps if _before(t, own, model.boundary)) for own in x])
    risk, m = np.exp(model.w @ beta), m * ((x < z) | (model.boundary == "closed"))
    stands_for, alive = m * np.exp(before_entry * risk * entered), []
    for time in times:
        hazard = sum(h for t, h in steps if t <= time)
        gap = hazard - entered
        own = np.where(gap.real > 0, before_entry * entered + gap, before_entry * hazard)
        alive.append(stands_for @ np.exp(-risk * own))
    return np.array([m.sum(), *alive]) / stands_for.sum()


def _before(t, entry, boundary):
    return t < entry if boundary == "closed" else t <= entry


def ends(shares, values):
    """Of all the parts that have events, but the last."""
    ascending = np.sort(values)
    found = {ascending[math.ceil(share * len(values) - 1e-9) - 1] for share in shares}
    return np.array(sorted(found - {ascending[-1]}))


def time_since_entry(x, z, d, w, boundary, ties):
    """The cuts, the chi-square, and the log hazard ratios with their errors. Times are whole."""
    kept = (x < z) | (boundary == "closed")
    x, z, d, w = x[kept], z[kept], d[kept], w[kept]
    cuts = ends((0.15, 0.35, 0.6), (z - x)[d])
    terms = np.column_stack([w, legendre_terms(x, min(3, len(set(x)) - 1))])
    pieces = []
    for i in range(len(x)):
        edges = [x[i] - 0.5 * (boundary == "closed"), *(x[i] + cuts), np.inf]
        for k in range(len(cuts) + 1):
            if edges[k] < z[i]:
                own = np.arange(len(cuts)) == k
                fails = d[i] and z[i] <= edges[k + 1]
                pieces.append([edges[k], min(edges[k + 1], z[i]), fails, *terms[i], *own])
    (start, stop, fails), v = np.array(pieces).T[:3], np.array(pieces)[:, 3:]
    ones, p = np.ones(len(v)), terms.shape[1]
    without, whole = (
        Cox(start, stop, fails == 1, columns, "open", ties, ones, 0) for columns in (v[:, :p], v)
    )
    null = np.append(without.coefficients(ones), np.zeros(len(cuts)))
    score, information = whole.sums(null, ones)
    beta = whole.coefficients(ones)
    errors = np.sqrt(np.diag(np.linalg.inv(whole.sums(beta, ones)[1])))
    return cuts, score @ np.linalg.solve(information, score), beta[p:], errors[p:]


def frank(u, v, alpha):
    return np.log1p((alpha**u - 1) * (alpha**v - 1) / (alpha - 1)) / np.log(alpha)


def frank_cells(x, z, d, fit):
    """Observed and expected events under the closed rule, one exit time after another."""
    by_entry, since = ends((1 / 3, 2 / 3), x[d]), ends((0.15, 0.35, 0.6), (z - x)[d])
    observed, expected = np.zeros((2, len(by_entry) + 1, len(since) + 1))
    times, entries = np.unique(z), np.unique(x)
    levels = np.clip(np.append(1, fit.survival(times)), 1e-12, 1)
    shares = np.append(0, fit.entry_cdf(entries))
    for entry, exit_, event in zip(x, z, d, strict=True):
        low, high = shares[np.searchsorted(entries, entry) :][:2]
        alive = frank(high, levels, fit.alpha) - frank(low, levels, fit.alpha)
        for t, hazard in zip(times, -np.diff(np.log(alive)), strict=True):
            if entry <= t <= exit_:
                cell = (entry > by_entry).sum(), (t - entry > since).sum()
                fails = event and t == exit_
                observed[cell] += fails
                # One who fails within a step has met only part of its hazard.
                expected[cell] += 1 - hazard / np.expm1(hazard) if fails and hazard else hazard
    return observed, expected
