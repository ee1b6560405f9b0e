"""Fermion operators as sparse matrices. Bit x of a state's number says whether mode x is filled."""

import numpy as np
from scipy import sparse


def occupations(num_modes: int) -> np.ndarray:
    """Zeros and ones, as (state, mode)."""
    return np.arange(2**num_modes)[:, None] >> np.arange(num_modes) & 1


def creators(num_modes: int) -> list[sparse.csr_array]:
    """The creation operator of each mode, with the signs of Jordan and Wigner."""
    filled, operators = occupations(num_modes), []
    for mode in range(num_modes):
        (states,) = np.nonzero(1 - filled[:, mode])
        signs = (-1.0) ** filled[states, :mode].sum(axis=1)
        places = states + 2**mode, states
        operators.append(sparse.csr_array((signs, places), shape=(len(filled),) * 2))
    return operators


def sectors(num_modes: int) -> list[np.ndarray]:
    """The states with no particle, with one, and so on."""
    counts = occupations(num_modes).sum(axis=1)
    return [np.flatnonzero(counts == count) for count in range(num_modes + 1)]
