"""Risk sets, Cox's likelihood, concordance and sums over pairs, by their definitions."""

import numpy as np
from scipy.special import logsumexp


def at_risk(entry, time, event, boundary, strata=None):
    """How much of row j is at risk at the exit of row i."""
    n = len(time)
    strata = np.zeros(n) if strata is None else strata
    is_used = (entry < time) | (boundary == "closed")
    shares = np.zeros((n, n))
    for i, j in np.ndindex(n, n):
        has_entered = entry[j] <= time[i] if boundary == "closed" else entry[j] < time[i]
        shares[i, j] = strata[i] == strata[j] and has_entered and time[i] <= time[j]
        if boundary == "rounded" and time[i] == time[j] and not event[j]:
            own = is_used & (strata == strata[i])
            if (own & event & (time == time[i])).any() and (own & (time > time[i])).any():
                shares[i, j] /= 2
    return shares, event & is_used


def cox_loglik(entry, time, event, log_risk, ties, boundary, strata=None):
    shares, fails = at_risk(entry, time, event, boundary, strata)
    strata, total = np.zeros(len(time)) if strata is None else strata, 0.0
    for i in np.flatnonzero(fails):
        tied = fails & (time == time[i]) & (strata == strata[i])
        gone = tied[:i].sum() / tied.sum() * (ties == "efron")
        weights = shares[i] - gone * tied
        total += log_risk[i] - logsumexp(log_risk[weights > 0], b=weights[weights > 0])
    return total


def concordance(entry, time, event, risk, boundary, strata=None):
    """The index, and each row's influence: its derivative in that row's weight."""
    shares, fails = at_risk(entry, time, event, boundary, strata)
    pairs = fails[:, None] * shares * ~(fails[None] & (time[:, None] == time[None]))
    if not pairs.sum():
        return np.nan, np.full(len(time), np.nan)
    right = pairs * (1 + np.sign(risk[:, None] - risk[None])) / 2
    index = right.sum() / pairs.sum()
    gaps = right - index * pairs
    return index, (gaps.sum(axis=0) + gaps.sum(axis=1)) / pairs.sum()


def pair_sum(kernel, entry, time, event, boundary, strata=None):
    """The sum of ``kernel(i, j)`` over the comparable pairs, and each row's part in it."""
    shares, fails = at_risk(entry, time, event, boundary, strata)
    terms = np.zeros(shares.shape)
    for i, j in zip(*np.triu_indices(len(time), 1), strict=True):
        if share := max(fails[i] * shares[i, j], fails[j] * shares[j, i]):
            terms[i, j] = share * kernel(i, j)
    return terms.sum(), terms.sum(axis=0) + terms.sum(axis=1)
