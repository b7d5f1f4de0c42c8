"""Slow, literal versions of the paired methods."""

import numpy as np


def divide(a, b):
    return a / b if b > 0 else 0.0


def kaplan_meier(x, d, t, left=False):
    steps = [u for u in np.unique(x[d]) if (u < t if left else u <= t)]
    return np.prod([1 - (d & (x == u)).sum() / (x >= u).sum() for u in steps])


def _counts(x, d):
    times = np.unique(x)
    risk = np.array([[(x[k] >= t).sum() for t in times] for k in (0, 1)])
    events = np.array([[((x[k] == t) & d[k]).sum() for t in times] for k in (0, 1)])
    return times, risk, events


def _residuals(x, d, times, w, hazard):
    return np.array(
        [e * w[times == t][0] - (w * hazard)[times <= t].sum() for t, e in zip(x, d, strict=True)]
    )


ratio = np.vectorize(divide, otypes=[float])


def logrank(x1, d1, x2, d2, weight):
    """The statistic, and the ten variances by name."""
    x, d = np.array([x1, x2]), np.array([d1, d2])
    times, y, events = _counts(x, d)
    risk, failing = y.sum(0), events.sum(0)
    k = {
        "logrank": 1,
        "gehan": risk / len(x1),
        "prentice": np.array([kaplan_meier(x.ravel(), d.ravel(), t, left=True) for t in times]),
    }[weight]
    w, own, pooled = k * y[::-1] / risk, ratio(events, y), failing / risk
    c = w**2 * y
    e = [_residuals(x[j], d[j], times, w[j], own[j]) for j in (0, 1)]
    m = [_residuals(x[j], d[j], times, w[j], pooled) for j in (0, 1)]
    v = [
        (c * ratio(risk - failing, risk - 1) * pooled).sum(),
        (c * (1 - pooled) * pooled).sum(),
        (c * ratio(y - events, y - 1) * own).sum(),
        (c * (1 - own) * own).sum(),
        np.square(m).sum(),
    ]
    v += [v[0] - 2 * m[0] @ m[1], v[1] - 2 * m[0] @ m[1], v[2] - 2 * e[0] @ e[1]]
    v += [((e[0] - e[1]) ** 2).sum(), ((m[0] - m[1]) ** 2).sum()]
    return (w[0] * events[0] - w[1] * events[1]).sum(), {f"V{i}": x for i, x in enumerate(v, 1)}


def independence(x1, d1, x2, d2, weight):
    """(statistic, variance) by method."""
    x, d = np.array([x1, x2]), np.array([d1, d2])
    times, y, events = _counts(x, d)
    s = np.array([[kaplan_meier(x[k], d[k], t, left=True) for t in times] for k in (0, 1)])
    share, h = y[::-1] / y.sum(0), ratio(events, y)
    w = [1 + 0 * s, share, s * share, y[::-1] / len(x1), s, s * (1 - s)][int(weight[1]) - 1]
    e = np.array([_residuals(x[k], d[k], times, w[k], h[k]) for k in (0, 1)])
    a, b = (
        np.array([[step[k][times <= t].sum() for t in x[k]] for k in (0, 1)])
        for step in (w**2 * h, w**2 * h * (1 - h))
    )
    q1, q2 = ((v.sum(0) - (e[0] - e[1]) ** 2) / 2 for v in (a, b))
    return {
        "HP": (e[0] @ e[1], (e.prod(0) ** 2).sum()),
        "SL1": (e[0] @ e[1], a[0] @ a[1]),
        "SL2": (e[0] @ e[1], b[0] @ b[1]),
        "LR1": (q1.sum(), q1 @ q1),
        "LR2": (q2.sum(), q2 @ q2),
    }


def lin_ying(x1, d1, x2, d2, s, t):
    later, complete, g = np.maximum(x1, x2), d1 & d2, 1.0
    for u in np.unique(later[~complete]):
        if u <= max(s, t):
            at_risk = (later > u).sum() + ((later == u) & ~complete).sum()
            g *= 1 - ((later == u) & ~complete).sum() / at_risk
    return divide(((x1 > s) & (x2 > t)).mean(), g)


def distances(x1, d1, x2, d2, horizon=np.inf):
    cvm = ks = 0.0
    for s in np.unique(x1[d1 & (x1 <= horizon)]):
        for t in np.unique(x2[d2 & (x2 <= horizon)]):
            s1, s2 = kaplan_meier(x1, d1, s), kaplan_meier(x2, d2, t)
            mass = (kaplan_meier(x1, d1, s, True) - s1) * (kaplan_meier(x2, d2, t, True) - s2)
            z = np.sqrt(len(x1)) * (lin_ying(x1, d1, x2, d2, s, t) - s1 * s2)
            cvm, ks = cvm + mass * z**2, max(ks, abs(z))
    return {"cvm": cvm, "ks": ks}
