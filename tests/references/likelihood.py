"""The full likelihood written out row by row, on given cells and knots, from textbook formulas."""

import numpy as np
from scipy.integrate import quad


def clayton(u, v, a):
    """C, dC/du, dC/dv and the density, with a = log alpha."""
    p = np.expm1(a)
    total = u**-p + v**-p - 1
    du, dv = (t ** (-p - 1) * total ** (-1 / p - 1) for t in (u, v))
    return total ** (-1 / p), du, dv, (1 + p) * (u * v) ** (-p - 1) * total ** (-1 / p - 2)


def frank(u, v, a):
    s, t, whole = np.expm1(a * u), np.expm1(a * v), np.expm1(a)
    below = whole + s * t
    density = a * whole * (s + 1) * (t + 1) / below**2
    return np.log1p(s * t / whole) / a, (s + 1) * t / below, (t + 1) * s / below, density


def gumbel(u, v, a):
    p, s, t = np.exp(a), -np.log(u), -np.log(v)
    depth = (s**p + t**p) ** (1 / p)
    joint = np.exp(-depth)
    du, dv = joint * (s / depth) ** (p - 1) / u, joint * (t / depth) ** (p - 1) / v
    return joint, du, dv, du * dv / joint * (1 + (p - 1) / depth)


FAMILIES = {"clayton": clayton, "frank": frank, "gumbel": gumbel}


def log_likelihood(x, z, d, family, a, cell, mass, knots, hazards, shifts):
    """The log-likelihood and c.

    ``cell`` is each row's, ``hazards`` are per length of the time axis, and ``shifts`` move the
    entries, the censorings, and those at the last time within their recorded step.
    """
    span = knots[-1] - knots[0]

    def hazard(t):
        return np.interp(t, knots, hazards)

    def survival(t):
        kinks = knots[(knots > knots[0]) & (knots < t)]
        depth = quad(hazard, knots[0], t, points=kinks if len(kinks) else None)[0] / span
        return np.exp(-np.longdouble(max(depth, 1e-12)))  # float64 would keep 4 digits of that

    def entry_cdf(i, below):
        inside = (below(x, x[i]) & (cell == cell[i])).sum() / (cell == cell[i]).sum()
        return min(mass[: cell[i]].sum() + inside * mass[cell[i]], 1 - 1e-12)

    def given_entry(i, t, failed):
        """P(Y > t), or the density of Y at t, given the entry's interval of F."""
        low, high, v = entry_cdf(i, np.less), entry_cdf(i, np.less_equal), survival(t)
        at_low = FAMILIES[family](low, v, a)[2 * failed] if low > 0 else 0
        average = (FAMILIES[family](high, v, a)[2 * failed] - at_low) / (high - low)
        return average * (hazard(t) * v if failed else 1)

    entered = np.array([given_entry(i, x[i] + shifts[0], 0) for i in range(len(x))])
    moved = z + ~d * np.where(z == z.max(), shifts[2], shifts[1])
    exits = [given_entry(i, moved[i], int(d[i])) for i in range(len(x))]
    seen = np.zeros(len(mass))
    for k in np.unique(cell):
        ordered = entered[cell == k][np.argsort(x[cell == k])]
        probes = ordered[((np.arange(8) + 0.4999) / 8 * len(ordered)).astype(int)]
        seen[k] = mass[k] / np.mean(1 / probes)
    return float(np.log(exits / entered * seen[cell] / seen.sum()).sum()), seen.sum()
