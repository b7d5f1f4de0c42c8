"""Slow, literal versions of the current-status methods."""

import numpy as np


def npmle(time, status):
    """The distinct times and the fit there, by the max-min formula."""
    grid = np.unique(time)
    share = [
        [status[(time >= a) & (time <= b)].mean() if a <= b else 0 for b in grid] for a in grid
    ]
    return grid, np.array([max(min(row[i:]) for row in share[: i + 1]) for i in range(len(grid))])


def survival(time, status):
    fits = [npmle(t, d) for t, d in zip(time.T, status.T, strict=True)]
    return np.array(
        [1 - f[np.searchsorted(g, t)] for (g, f), t in zip(fits, time.T, strict=True)]
    ).T


def weights(s, name):
    if name is None:
        return np.ones(len(s))
    out = np.zeros(len(s))
    for i, row in enumerate(s):
        if 0 < row.prod() < 1:
            parts = np.log(row) if name == "clayton" else 1 - row
            out[i] = np.triu(np.outer(parts, parts), 1).sum() / (1 - row.prod())
    return out


def _others(s):
    return np.array([np.delete(s, j, axis=1).prod(axis=1) for j in range(s.shape[1])]).T


def residual(time, status, name):
    s = survival(time, status)
    w, p, o = weights(s, name), s.prod(axis=1), _others(s)
    if s.shape[1] == 2:
        return w @ (status - (1 - s)).prod(axis=1), w**2 @ (s * (1 - s)).prod(axis=1)
    total = w @ (~status.any(axis=1) - p - ((1 - status - s) * o).sum(axis=1))
    return total, w**2 @ (p * (1 - p) - ((1 - s) * s * o**2).sum(axis=1))


def difference(time, status, w):
    return w @ (~status.any(axis=1) - survival(time, status).prod(axis=1))


def plug_in(time, status, w, monitoring):
    s = survival(time, status)
    p, m = s.prod(axis=1), w[:, None] * _others(s)
    for j, t in enumerate(time.T):
        if monitoring == "independent":
            m[:, j] = m[:, j].mean()
        elif monitoring == "general":
            width = t.std(ddof=1) * len(t) ** -0.2 or 1.0
            kernel = np.maximum(1 - np.abs(t[:, None] - t) / width, 0)
            m[:, j] = kernel @ m[:, j] / kernel.sum(axis=1)
    return w**2 @ (p * (1 - p)) + (w * p) @ ((1 - s) * m).sum(axis=1)


def covariance(time, status, w, common):
    """J, by refitting without each event-free subject."""
    outer, inner = (w**2, np.ones(len(w))) if common else (w, w)
    expected, total = inner @ survival(time, status).prod(axis=1), 0.0
    for k in np.flatnonzero(~status.any(axis=1)):
        below = above = 1.0
        for t, d in zip(time.T, status.T, strict=True):
            grid, fit = npmle(np.delete(t, k), np.delete(d, k))
            below = below * (1 - np.append(0, fit)[np.searchsorted(grid, t, "right")])
            above = above * (1 - np.append(fit, fit[-1])[np.searchsorted(grid, t, "left")])
        total += outer[k] * (inner @ (below + above) / 2 - expected)
    return total
