"""Cox's model with delayed entry, risk set by risk set, and permutations by enumeration."""

import itertools

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.stats import rankdata


def legendre_terms(entry, df):
    return legvander((2 * rankdata(entry) - 1) / len(entry) - 1, df)[:, 1:]


def _sums(x, z, d, v, eta, strata, boundary, ties, lost=0.5):
    """Under the rounded rule a tied censoring loses this share of its weight."""
    size = v.shape[1]
    score, information, residuals = np.zeros(size), np.zeros((size, size)), np.zeros(v.shape)
    for stratum, t in sorted(set(zip(strata[d], z[d], strict=True))):
        own = strata == stratum
        risk = own & (z >= t) & (x <= t if boundary == "closed" else x < t)
        is_halved = boundary == "rounded" and t < z[own].max()
        share = risk * (1 - is_halved * (~d & (z == t)) * lost)
        failing = own & d & (z == t)
        r, k = share.sum(), failing.sum()
        for step in range(k):
            w = share * np.exp(np.where(risk, eta - eta[risk].max(), -np.inf))
            w *= 1 - failing * step / k * (ties == "efron")
            w /= w.sum()
            centred = v - w @ v
            score += centred[failing].sum(axis=0) / k
            shrink = (r - k) / (r - 1 or 1) if ties == "exact" else 1
            information += shrink * (w * centred.T) @ centred
            residuals += (failing / k - w)[:, None] * centred
    return score, information, residuals


def entry_score(
    x, z, d, w=None, df=3, linear=False, boundary="closed", ties="efron", strata=None, cluster=None
):
    """The model's and the robust chi-square, the coefficients, and both kinds of their errors."""
    n = len(x)
    w = np.zeros((n, 0)) if w is None else np.reshape(w, (n, -1))
    strata, cluster = (
        np.zeros(n) if strata is None else strata,
        np.arange(n) if cluster is None else cluster,
    )
    kept = (x < z) | (boundary == "closed")
    x, z, d, w, strata, cluster = (np.asarray(a)[kept] for a in (x, z, d == 1, w, strata, cluster))
    p, df = w.shape[1], min(df, len(set(x)) - 1)
    v = np.column_stack([w, x if linear else legendre_terms(x, df)])

    def sums(beta, lost=0.5):
        return _sums(x, z, d, v, w @ beta, strata, boundary, ties, lost)

    beta = np.zeros(p)
    for _ in range(100 * bool(p)):
        score, information, _ = sums(beta)
        step = np.linalg.solve(information[:p, :p], score[:p])
        beta += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-12:
            break
    _, information, residuals = sums(beta)
    score = (sums(beta, 0)[0] + sums(beta, 1)[0]) / 2
    bread = np.linalg.inv(information[:p, :p])
    projection = np.hstack([-information[p:, :p] @ bread, np.eye(len(score) - p)])
    summed = np.array([residuals[cluster == c].sum(axis=0) for c in np.unique(cluster)])
    found = {"beta": beta}
    for name, meat in ("model", information), ("robust", summed.T @ summed):
        values, vectors = np.linalg.eigh(projection @ meat @ projection.T)
        used = values > 1e-10 * d.sum()
        found[name] = ((projection @ score @ vectors)[used] ** 2 / values[used]).sum()
        found[f"{name} errors"] = np.sqrt(np.diag(bread @ meat[:p, :p] @ bread))
    return found


def permuted_tau(x, z, d, boundary="closed", tied_share=0.0):
    """Concordant less discordant pairs; one whose event ties with a censoring counts a share."""
    at_risk = (
        np.maximum.outer(x, x) <= z[:, None]
        if boundary == "closed"
        else np.maximum.outer(x, x) < z[:, None]
    )
    share = np.where(z == z.max(), np.ceil(tied_share), tied_share)
    later = (z[None] > z[:, None]) + share * ((z[None] == z[:, None]) & ~d[None])
    return (d[:, None] * at_risk * later * np.sign(x[None] - x[:, None])).sum()


def observable(x, z, boundary="closed"):
    """Every permutation of the entries that could have been seen."""
    every = np.array(list(itertools.permutations(range(len(x)))))
    return every[(x[every] <= z if boundary == "closed" else x[every] < z).all(axis=1)]
