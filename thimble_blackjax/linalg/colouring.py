"""Colours for the nodes of a graph, such that no two neighbours share one."""

import numpy as np
import scipy  # its subpackages load on first use


def colours(links: "scipy.sparse.csr_array") -> np.ndarray:
    """Few colours, of about equal use, for a symmetric matrix of links whose diagonal is ignored.

    A saved contour moves its sites in the order of these colours, so the rule must not change.
    """
    neighbours = np.split(links.indices, links.indptr[1:-1])
    found = np.full(len(neighbours), -1)
    for node, others in enumerate(neighbours):
        taken = set(found[others].tolist())
        found[node] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    counts = np.bincount(found)
    for node, others in enumerate(neighbours):
        crowds = counts.copy()
        crowds[found[others]] = len(found)
        if crowds[emptiest := np.argmin(crowds)] + 1 < counts[found[node]]:
            counts[[found[node], emptiest]] += -1, 1
            found[node] = emptiest
    return found
