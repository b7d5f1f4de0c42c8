"""Cox's fit, the log-rank test and the cumulative incidence, one event time after another.

Robust errors come from differentiating the whole estimate in each row's weight, by a complex step.
"""

import numpy as np

_STEP = 1e-30


def at_risk(x, z, t, boundary):
    return (z >= t) & (x <= t if boundary == "closed" else x < t)


def jackknife_errors(estimate, weights, cluster=None):
    """The infinitesimal jackknife's, for a function of the weights that returns an array."""
    cluster = np.arange(len(weights)) if cluster is None else cluster
    moved = (weights * (1 + 1j * _STEP * (cluster == c)) for c in np.unique(cluster))
    return np.sqrt(sum((estimate(m).imag / _STEP) ** 2 for m in moved))


class Cox:
    def __init__(self, x, z, d, w, boundary, ties, strata, offset):
        self.sample, self.w, self.boundary, self.ties = (x, z), w, boundary, ties
        self.d, self.strata, self.offset = d & at_risk(x, z, z, boundary), strata, offset

    def events(self, beta, m):
        """For each event: its stratum and time, its weight, its own terms, and its risk set."""
        risk, z = m * np.exp(self.w @ beta + self.offset), self.sample[1]
        for stratum, t in sorted(set(zip(self.strata[self.d], z[self.d], strict=True))):
            failing = self.d & (z == t) & (self.strata == stratum)
            present = at_risk(*self.sample, t, self.boundary) & (self.strata == stratum)
            for k in range(size := failing.sum()):
                seen = risk * present * (1 - failing * k / size * (self.ties == "efron"))
                weight = m[failing].sum() / size
                yield stratum, t, weight, m[failing] @ self.w[failing] / size / weight, seen

    def sums(self, beta, m, scale=lambda t: 1):
        score, information = 0, 0
        for _, t, weight, own, seen in self.events(beta, m):
            mean = seen @ self.w / seen.sum()
            spread = (seen * (self.w - mean).T) @ (self.w - mean) / seen.sum()
            score = score + scale(t) * weight * (own - mean)
            information = information + scale(t) * weight * spread
        return score, information

    def coefficients(self, m, start=None):
        """From a start at the root, one step has the root's derivative."""
        beta = np.zeros(self.w.shape[1]) if start is None else start
        for _ in range(40 if start is None else 1):
            score, information = self.sums(beta, m)
            step = np.linalg.solve(information, score)
            beta = beta + step / max(1, np.abs(step).max())
        return beta

    def hazard(self, beta, m, profile, stratum, start, times):
        """A profile's cumulative hazard, and its variance were the coefficients known."""
        hazard = variance = 0
        for own, t, weight, _, seen in self.events(beta, m):
            step = (
                (own == stratum) * (t >= start) * (t <= times) * np.exp(profile @ beta) / seen.sum()
            )
            hazard, variance = hazard + weight * step, variance + weight * step**2
        return hazard, variance

    def proportional(self, beta, m):
        x, z = self.sample

        def failed_before(t):
            earlier = np.unique(z[self.d & (z < t)])
            factors = [
                1 - (self.d & (z == s)).sum() / at_risk(x, z, s, self.boundary).sum()
                for s in earlier
            ]
            return 1 - np.prod([factor for factor in factors if factor > 0])

        (_, plain), (score, mixed), (_, timed) = (
            self.sums(beta, m, lambda t, k=k: failed_before(t) ** k) for k in range(3)
        )
        return score @ np.linalg.solve(timed - mixed @ np.linalg.solve(plain, mixed), score)


def logrank(x, z, d, group, boundary, strata):
    """The chi-square, and each group's expected events."""
    members = (group[:, None] == np.unique(group)) * 1.0
    d, expected, variance = d & at_risk(x, z, z, boundary), 0, 0
    for stratum, t in set(zip(strata[d], z[d], strict=True)):
        present = at_risk(x, z, t, boundary) & (strata == stratum)
        n, k, share = present.sum(), (present & d & (z == t)).sum(), members[present].mean(axis=0)
        expected = expected + k * share
        variance = variance + k * (n - k) / max(n - 1, 1) * (
            np.diag(share) - np.outer(share, share)
        )
    excess = d @ members - expected
    return excess @ np.linalg.pinv(variance, 1e-10) @ excess, expected


def incidence(x, z, cause, m, boundary, wanted, times):
    """Under the rounded rule, those censored at an event's time are half in its risk set."""
    free, curve = 1, np.zeros(len(times))
    for t in np.unique(z[(cause > 0) & at_risk(x, z, z, boundary)]):
        present = m * at_risk(x, z, t, boundary)
        is_halved = boundary == "rounded" and t < z[x < z].max()
        present = present * (1 - is_halved * ((z == t) & (cause == 0)) / 2)
        hazards = [
            present @ ((z == t) & which) / present.sum() for which in (cause == wanted, cause > 0)
        ]
        curve, free = curve + free * hazards[0] * (t <= times), free * (1 - hazards[1])
    return curve
