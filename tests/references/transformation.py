"""The statistic behind both transformation methods, risk set by risk set."""

import numpy as np


def pair_sums(value, limit, covariate, boundary="closed"):
    """K and V."""
    score = variance = 0.0
    for y, c in zip(value, covariate, strict=True):
        risk = (limit <= y if boundary == "closed" else limit < y) & (y <= value)
        r, tied = risk.sum(), (risk & (value == y)).sum()
        score += np.sign(covariate[risk & (value > y)] - c).sum()
        if r > 1:
            groups = np.unique(covariate[risk], return_counts=True)[1]
            variance += (r - tied) / (r - 1) * (r**3 - (groups**3).sum()) / (3 * r)
    return score, variance


def z(value, limit, covariate, boundary="closed"):
    score, variance = pair_sums(value, limit, covariate, boundary)
    return score / np.sqrt(variance) if variance else np.nan
