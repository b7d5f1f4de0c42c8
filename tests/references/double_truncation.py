"""Doubly truncated data by n by n matrices."""

import numpy as np
from scipy.sparse.csgraph import connected_components


def covers(lower, upper, times, boundary="closed"):
    if boundary == "closed":
        return (lower[:, None] <= times) & (times <= upper[:, None])
    return (lower[:, None] < times) & (times < upper[:, None])


def groups(lower, time, upper, boundary="closed"):
    """The first and last time and the size of each strongly connected group."""
    edges = covers(lower, upper, time, boundary)
    labels = connected_components(edges, connection="strong")[1]
    return sorted(
        (time[labels == k].min(), time[labels == k].max(), (labels == k).sum()) for k in set(labels)
    )


def npmle(lower, time, upper, boundary="closed", weights=None):
    """The times, their masses, c, and the errors of the distribution function."""
    weights = np.ones(len(time)) if weights is None else weights
    times, slot = np.unique(time, return_inverse=True)
    seen, inside = np.bincount(slot, weights), covers(lower, upper, times, boundary)
    mass = seen / seen.sum()
    for _ in range(500):
        shares = inside * mass / (inside @ mass)[:, None]
        expected = weights @ shares
        information = np.diag(expected) - (weights * shares.T) @ shares
        step = np.linalg.solve(information + 1, seen - expected)
        mass = mass * np.exp(step / max(1, np.abs(step).max()))
        mass /= mass.sum()
        if np.abs(step).max() < 1e-11:
            break
    slopes = mass * (np.tri(len(times)) - np.cumsum(mass)[:, None])
    variances = np.einsum("ij,ji->i", slopes, np.linalg.solve(information + 1, slopes.T))
    return (
        times,
        mass,
        weights.sum() / (weights @ (1 / (inside @ mass))),
        np.sqrt(np.abs(variances)),
    )


def tau_sums(lower, time, upper, against, variance="unbiased", boundary="closed"):
    """The kernels' sums, their covariance, and the number of comparable pairs."""
    n, inside = len(time), covers(lower, upper, time, boundary)
    comparable = inside & inside.T & ~np.eye(n, dtype=bool)

    def signs(x):
        return (x[:, None] > x) * 1 - (x[:, None] < x)

    kernels = np.array([comparable * signs(time) * signs(x) for x in against])
    rows, products = kernels.sum(axis=2), np.einsum("aij,bij->ab", kernels, kernels) / 2
    if variance == "unbiased":
        covariance = rows @ rows.T - products
    else:
        covariance = (rows @ rows.T - 2 * products) * (n - 1) / (n - 2)
    return rows.sum(axis=1) / 2, covariance, comparable.sum() / 2
