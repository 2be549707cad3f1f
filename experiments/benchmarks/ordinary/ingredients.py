"""Parts that several problems are made of."""

import numpy as np


def hash_noise(x: np.ndarray) -> np.ndarray:
    """A value in [-1, 1) for each point: the same for the same bits, and unrelated for others."""
    mixed = np.zeros(len(x), np.uint64)
    for bits in np.ascontiguousarray(x.T, dtype=np.float64).view(np.uint64):
        for _ in range(2):
            mixed = (mixed ^ bits) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
    return mixed / 2.0**63 - 1


def rotation(rng: np.random.Generator, size: int) -> np.ndarray:
    """A random orthogonal matrix, which couples all variables."""
    q, r = np.linalg.qr(rng.normal(size=(size, size)))
    return q * np.sign(np.diag(r))  # The signs would otherwise depend on the library.
