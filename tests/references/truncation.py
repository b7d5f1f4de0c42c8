"""Slow, literal versions of the truncation methods, written from the papers' formulas."""

import itertools

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma


def with_boundary(x, z, d, boundary):
    """The data, and the rule for whether an entry is at risk at an exit time."""
    if boundary == "closed":
        return x, z, d, np.less_equal
    kept = x < z
    return x[kept], z[kept], d[kept], np.less


def tables(x, z, d, before):
    """(x, y, N11, N1., N.1, R) of every table that has anybody in both margins."""
    out = []
    for u, y in itertools.product(np.unique(x), np.unique(z[d])):
        if before(u, y):
            fails, stays = (z == y) & d, z >= y
            counts = [(x == u) & fails, (x == u) & stays, (x <= u) & fails, (x <= u) & stays]
            if counts[1].any() and counts[2].any():
                out.append((u, y, *(count.sum() for count in counts)))
    return np.array(out, float).reshape(-1, 6).T


def tie_counts(x, z, d, before, w=None):
    """For each event: the weight at risk that entered before it, with it, and in all."""
    w = np.ones(len(x)) if w is None else w
    at_risk = before(x[None], z[d, None]) & (z[None] >= z[d, None])
    return [(at_risk * who) @ w for who in (x[None] < x[d, None], x[None] == x[d, None], 1)]


def averaged_tables(x, z, d, before):
    """As ``tables``, with each event's expected counts when tied entries are broken at random."""
    out = [
        (u, y, (risk <= e + g) / g, min(risk - e, g) / g, 1, risk)
        for u, y, e, g, m in zip(x[d], z[d], *tie_counts(x, z, d, before), strict=True)
        for risk in np.arange(e + 1, m + 1)
    ]
    return np.array(out, float).reshape(-1, 6).T


TABLES = {"table": tables, "average": averaged_tables}


def clayton_average_score(x, z, d, w, alpha=1.0):
    """Clayton's likelihood score with averaged ties and real weights; at alpha = 1 it is L."""
    e, g, m = tie_counts(x, z, d, np.less_equal, w)
    low, tie, top = (digamma(count + alpha) for count in (e, e + g, m))
    in_tie = g - alpha * (g - (e + alpha - 1) * (tie - low))
    return w[d] @ (in_tie / g - alpha * (top - tie))


def censoring_survival(x, z, d, before, floor=0):
    """S_C(t) as a function of a mask of which censoring times lie before t."""
    times = np.unique(z[~d])
    factors = []
    for u in times:
        risk, censored = (before(x, u) & (z >= u)).sum(), ((z == u) & ~d).sum()
        factors.append(1 - censored / risk if censored < risk and risk >= floor else 1)
    return times, np.array(factors)


def entry_risks(x, z, before):
    """(entry, number entering, number at risk just after) for each distinct entry."""
    return [(u, (x == u).sum(), ((x <= u) & before(u, z)).sum()) for u in np.unique(x)]


def inclusion(x, z, before):
    first, *later = entry_risks(x, z, before)
    return len(x) / first[2] * np.prod([1 - e / r for _, e, r in later if e < r])


def statistic(x, z, d, weight, censoring="independent", boundary="closed", ties="table"):
    x, z, d, before = with_boundary(x, z, d, boundary)
    n = len(x)
    u, y, both, entering, failing, risk = TABLES[ties](x, z, d, before)
    if not len(u):
        return 0.0
    if censoring == "independent":
        times, factors = censoring_survival(x, z, d, before)
        v = risk / n / np.array([factors[times < t].prod() for t in y])
    else:
        lasted = np.round(z - x, 11)  # so that equal differences tie
        times = np.unique(lasted[~d])
        factors = np.array([1 - ((lasted == t) & ~d).sum() / (lasted >= t).sum() for t in times])
        v = np.array(
            [
                sum(
                    1 / factors[times < np.round(t - s, 11)].prod()
                    for s in x[(x <= entry) & (z >= t)]
                )
                / n
                for entry, t in zip(u, y, strict=True)
            ]
        )
    if weight == "gumbel":
        w = -1 / np.log(np.minimum(inclusion(x, z, before) * v, n / (n + 1)))
    elif weight == "gehan":
        w = risk / n
    elif callable(weight):
        w = np.asarray(weight(v))
    else:
        w = v ** {"clayton": 0, "frank": 1}.get(weight, weight)
    return (w * (both - entering * failing / risk)).sum()


def replicates(estimator, x, z, d):
    """``estimator(x, z, d)`` without each row."""
    return np.array([estimator(*(np.delete(a, k) for a in (x, z, d))) for k in range(len(x))])


def jackknife(estimator, x, z, d, boundary="closed"):
    """The standard error of ``estimator(x, z, d)`` by deleting each row."""
    x, z, d, _ = with_boundary(x, z, d, boundary)
    n = len(x)
    values = replicates(estimator, x, z, d)
    return np.sqrt((n - 1) / n * ((values - values.mean(axis=0)) ** 2).sum(axis=0))


def kendall(x, z, d, boundary="closed", tied_share=0, end=None):
    """Tau, the number of usable pairs, and Tsai's and Martin and Betensky's variances of K."""
    x, z, d, before = with_boundary(x, z, d, boundary)
    n, end = len(x), z.max() if end is None else end
    signs, usable = np.zeros((n, n)), 0
    for i, j in itertools.combinations(range(n), 2):
        ordered = (d[i] and d[j]) or (d[i] and z[i] < z[j]) or (d[j] and z[j] < z[i])
        if not before(max(x[i], x[j]), min(z[i], z[j])):
            continue
        if ordered:
            signs[i, j] = signs[j, i] = np.sign(x[i] - x[j]) * np.sign(z[i] - z[j])
            usable += 1
        elif z[i] == z[j] and d[i] != d[j]:
            share = np.ceil(tied_share) if z[i] == end else tied_share
            signs[i, j] = signs[j, i] = share * np.sign(x[i] - x[j]) * (1 if d[j] else -1)
            usable += share
    orders = [z, censorings_first(z, d, end)] if boundary == "rounded" else [z]
    tsai = np.mean(
        [sum(((before(x, t) & (y >= t)).sum() ** 2 - 1) / 3 for t in z[d]) for y in orders]
    )
    squares = (signs.sum(axis=1) ** 2).sum() - (signs**2).sum()
    return signs.sum() / 2 / (usable or 1), usable, tsai, squares * (n - 1) / max(n - 2, 1)


def eq14_variance(x, z, rho):
    """Emura and Wang's equation (14), for untied and uncensored data."""
    n = len(x)
    top, low = np.maximum.outer(x, x), np.minimum.outer(z, z)
    sign = np.sign(np.subtract.outer(x, x) * np.subtract.outer(z, z)) * (top <= low)
    covers = (x[:, None, None] <= top) & (z[:, None, None] >= low)
    pi = covers.mean(axis=0)
    total = statistic(x, z, np.ones(n, bool), rho)
    first = (pi ** (rho - 1) * sign).sum(axis=1) / n
    last = (rho - 1) / n**2 * (pi ** (rho - 2) * sign * covers).sum(axis=(1, 2)) / 2
    return ((first + (rho + 1) * total / n + last) ** 2).sum()


# For each family: phi, its inverse, theta, and d log theta / d log alpha, with a = log alpha.
FAMILIES = {
    "clayton": (
        lambda t, a: (t ** (1 - np.exp(a)) - 1) / np.expm1(a),
        lambda s, a: np.maximum(1 + np.expm1(a) * s, 0) ** (-1 / np.expm1(a)),
        lambda v, a: np.exp(a) + 0 * v,
        lambda v, a: 1 + 0 * v,
    ),
    "frank": (
        lambda t, a: np.log(np.expm1(a) / np.expm1(a * t)),
        lambda s, a: np.log1p(np.expm1(a) * np.exp(-s)) / a,
        lambda v, a: a * v / np.expm1(a * v),
        lambda v, a: 1 / a + v / np.expm1(-a * v),
    ),
    "gumbel": (
        lambda t, a: np.sign(-np.log(t)) * np.abs(np.log(t)) ** np.exp(a),
        lambda s, a: np.exp(-(np.maximum(s, 0) ** np.exp(-a))),
        lambda v, a: 1 - np.expm1(a) / np.log(v),
        lambda v, a: 1 / (np.expm1(a) - np.log(v)),
    ),
}


def fit(x, z, d, family, method, near, at, boundary="closed", floor_scale=1.0, ties="table"):
    """(log alpha, c, S_Y, F_X, S_C at ``at``), by nested bisection around the point ``near``."""
    x, z, d, before = with_boundary(x, z, d, boundary)
    phi, inverse, theta, log_slope = FAMILIES[family]
    n = len(x)
    floor = floor_scale * n**0.1
    skipped = max(np.ceil(floor) - 1, 1)
    times, factors = censoring_survival(x, z, d, before, floor)
    _, y, both, entering, failing, risk = TABLES[ties](x, z, d, before)
    v = risk / n / np.array([factors[times < t].prod() for t in y])
    first, *later = entry_risks(x, z, before)
    entry_steps = [
        (u, r, max(r - e, skipped), n * factors[~before(u, times)].prod())
        for u, e, r in later
        if r >= floor and r > e
    ]
    entry_steps = np.array(entry_steps).T

    def phi_entry(t, a, c):
        _, r, left, size = entry_steps[:, entry_steps[0] <= t]
        steps = phi(c * r / size, a) - phi(c * left / size, a)
        return phi(c * max(first[2], skipped) / n, a) + steps.sum()

    def c_at(a):
        return brentq(lambda c: phi_entry(np.inf, a, c), near[1] / 50, near[1] * 50, xtol=1e-15)

    def score(a):
        level = v if family == "clayton" else c_at(a) * v  # Clayton's theta is constant
        level = np.minimum(level, n / (n + 1)) if family == "gumbel" else level
        odds = theta(level, a)
        w = log_slope(level, a) if method == "likelihood" else (risk - 1 + odds) / (1 + odds)
        return (w * (both - entering * failing * odds / (risk - 1 + odds))).sum()

    width = 0.01
    while score(near[0] - width) * score(near[0] + width) > 0:
        width *= 1.5
    a = brentq(score, near[0] - width, near[0] + width, xtol=1e-14)
    c, total = c_at(a), 0.0
    for t in np.unique(z[d & (z <= at)]):
        r, events = (before(x, t) & (z >= t)).sum(), ((z == t) & d).sum()
        if r >= floor and r > events:
            size = n * factors[times < t].prod()
            total += phi(c * (r - events) / size, a) - phi(c * r / size, a)
    curves = inverse(total, a), inverse(phi_entry(at, a, c), a), factors[times <= at].prod()
    return np.array([a, c, *curves])


def end_of_follow_up(x, z, d):
    """The last exit of those whom the rounded rule keeps. A jackknife does not move it."""
    return z[x < z].max()


def censorings_first(z, d, end):
    """Exit times with each censoring before the end moved just before the events tied with it."""
    nudge = np.diff(np.unique(z), prepend=-np.inf, append=np.inf).min().clip(max=1e-3) / 4
    return z - (~d & (z < end)) * nudge


def seen_per_kept(x, z, d):
    """The rounded rule's c also counts those who fail on entry, after the very first step."""
    return 1 + (d & (x == z) & (x > x.min())).sum() / (x < z).sum()


def over_orders(estimator, x, z, d, end=None):
    """The rounded rule: the mean of an open-rule estimator over the two orders of ties."""
    x, z, d, _ = with_boundary(x, z, d, "open")
    moved = censorings_first(z, d, z.max() if end is None else end)
    return (estimator(x, z, d) + estimator(x, moved, d)) / 2


def inverse_weights(x, z, d, boundary):
    """S at the exit times, F_X at the entry times, and c, under assumption B (Wang, 1991)."""
    seen = seen_per_kept(x, z, d) if boundary == "rounded" else 1
    x, z, d, before = with_boundary(x, z, d, boundary)
    factors = {}
    for t in np.unique(z):
        halved = (boundary == "rounded" and t < z.max()) * ((z == t) & ~d).sum() / 2
        factors[t] = 1 - ((z == t) & d).sum() / ((before(x, t) & (z >= t)).sum() - halved)
    weights = np.array(
        [1 / np.prod([f for t, f in factors.items() if f > 0 and not before(u, t)]) for u in x]
    )
    entry_cdf = [weights[x <= u].sum() / weights.sum() for u in np.unique(x)]
    return np.cumprod(list(factors.values())), np.array(entry_cdf), seen * len(x) / weights.sum()
