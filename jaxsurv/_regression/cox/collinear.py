"""Columns that are nearly collinear, rewritten so that they are not."""

import numpy as np

# The share of a column's spread that those before it leave unexplained. Below the first, sums of
# squares lose it; below the second it is round-off, and the column is truly determined.
_NEARLY, _TRULY = 1e-2, 1e-8


def untangling(columns: np.ndarray) -> np.ndarray:
    """A triangular matrix that takes from each such column its regression on those before it."""
    centred, mixing = columns - columns.mean(axis=0), np.eye(columns.shape[1])
    sizes = np.linalg.norm(centred, axis=0)
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    for column in np.flatnonzero(sizes):
        rest, weights = centred[:, column], np.eye(len(sizes))[column]
        for unit, own in basis * 2:  # a second round mends the first one's round-off
            rest, weights = rest - (share := unit @ rest) * unit, weights - share * own
        left = np.linalg.norm(rest)
        if left > _TRULY * sizes[column]:
            basis.append((rest / left, weights / left))
            if left < _NEARLY * sizes[column]:
                mixing[:, column] = weights
    return mixing
