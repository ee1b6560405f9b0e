"""Hopping matrices: of the usual lattices, and of whatever a user passes as ``hopping``."""

import math
import os
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from thimble_blackjax._core import checks
from thimble_blackjax._core.types import Complexes, Reals
from thimble_blackjax.models._limits import MAX_SITES
from thimble_blackjax.models.graph_file import ColumnChoice, read_graph
from thimble_blackjax.warmup.presets import AUTO

Hopping = ArrayLike | str | os.PathLike[str]


def ring(n_sites: int) -> Reals:
    """The hopping matrix of a closed chain: 1 between neighbours, and 0 elsewhere.

    Examples
    --------
    >>> tb.models.ring(4)[0].tolist()
    [0.0, 1.0, 0.0, 1.0]
    """
    return _torus(checks.integer("n_sites", n_sites, 1, MAX_SITES), 1, [(1, 0)])


def square(width: int, height: int) -> Reals:
    """The hopping matrix of a periodic square lattice. Site (x, y) is ``x * height + y``.

    Examples
    --------
    >>> tb.models.square(4, 4)[0].nonzero()[0].tolist()
    [1, 3, 4, 12]
    """
    return _torus(width, height, [(1, 0), (0, 1)])


def triangular(width: int, height: int) -> Reals:
    """The same as `square`, with one diagonal added. At 2 by 2 it is the tetrahedron.

    Examples
    --------
    >>> tb.models.triangular(2, 2)[0].tolist()
    [0.0, 1.0, 1.0, 1.0]
    """
    return _torus(width, height, [(1, 0), (0, 1), (1, 1)])


def honeycomb(width: int, height: int) -> Reals:
    """The hopping matrix of a periodic honeycomb, with two sites a cell. At 2 by 2 it is the cube.

    Examples
    --------
    >>> tb.models.honeycomb(3, 3).shape
    (18, 18)
    """
    return _torus(width, height, [(0, 0), (1, 0), (0, 1)], per_cell=2)


def _torus(width: int, height: int, steps: Sequence[tuple[int, int]], per_cell: int = 1) -> Reals:
    """Bonds from each cell's first site to the last site of the cell at each step from it."""
    shape = checks.integer("width", width), checks.integer("height", height), per_cell
    if (count := math.prod(shape)) > MAX_SITES:
        raise ValueError(
            f"width and height give {count} sites, past the limit of {MAX_SITES}; pass a smaller "
            "lattice."
        )
    sites, matrix = np.arange(count).reshape(shape), np.zeros((count, count))
    for step in steps:
        here, there = sites[..., 0], np.roll(sites[..., -1], step, (0, 1))
        matrix[here, there] = matrix[there, here] = 1
    np.fill_diagonal(matrix, 0)
    return matrix


_LATTICES = {each.__name__: each for each in (ring, square, triangular, honeycomb)}
_FORMS = "ring:6, square:4x4, triangular:3x3 or honeycomb:3x3"


def hopping_matrix(
    hopping: Hopping, columns: ColumnChoice = AUTO, header: bool | str = AUTO
) -> tuple[Reals | Complexes, dict[str, str]]:
    """The checked matrix, and the short texts that stand for it among a run's parameters."""
    reading = {
        name: ",".join(map(str, np.atleast_1d(np.array(choice, object)))).lower()
        for name, choice in (("columns", columns), ("header", header))
        if not (isinstance(choice, str) and choice == AUTO)
    }
    text = os.fspath(hopping) if isinstance(hopping, str | os.PathLike) else None
    if text is not None and os.path.exists(os.path.expanduser(text)):
        return read_graph(text, columns=columns, header=header), {"hopping": text, **reading}
    matrix = _checked(hopping) if text is None else _lattice(text)
    if reading:
        raise ValueError(f'{next(iter(reading))} must be "auto" unless hopping is a file; omit it.')
    size = f"{len(matrix)} sites, {np.count_nonzero(np.triu(matrix, 1))} bonds"
    return matrix, {"hopping": text or size}


def _lattice(text: str) -> Reals:
    if match := re.fullmatch(r"([a-z]+) *: *(\d{1,9}(?: *[x×] *\d{1,9})*)", text.strip().lower()):
        name = checks.choice("hopping", match[1], _LATTICES)
        sizes = [int(size) for size in re.findall(r"\d+", match[2])]
        if len(sizes) == (1 if name == "ring" else 2):
            return _LATTICES[name](*sizes)
    raise ValueError(
        f"hopping must be a matrix, a lattice or a file of edges, but {text!r} is no lattice and "
        f"was not found; check the path, or write a lattice as {_FORMS}."
    )


def _checked(given: object) -> Reals | Complexes:
    if max(getattr(given, "shape", ()), default=0) > MAX_SITES:
        raise ValueError(f"hopping must be of at most {MAX_SITES} sites; pass a smaller graph.")
    try:
        matrix = np.asarray(given.toarray() if sparse.issparse(given) else given)  # type: ignore[attr-defined]
    except ValueError:  # rows of unequal length
        matrix = np.empty(0)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1] <= MAX_SITES:
        raise ValueError(
            f"hopping must be a square matrix of 1 to {MAX_SITES} sites, got shape {matrix.shape}; "
            "pass one such as tb.models.ring(4), or the name of a file of edges."
        )
    if matrix.dtype.kind not in "biufc" or not np.isfinite(matrix).all():
        raise ValueError("hopping must be of finite numbers; pass a real or a complex matrix.")
    is_complex = np.imag(matrix).any()
    matrix = matrix.astype(complex) if is_complex else np.real(matrix).astype(float)
    mismatch = abs(matrix - matrix.T.conj())
    if mismatch.max() > 1e-12 * abs(matrix).max():
        row, column = np.unravel_index(mismatch.argmax(), mismatch.shape)
        rule, phases = ("Hermitian", ", with opposite phases") if is_complex else ("symmetric", "")
        raise ValueError(
            f"hopping must be {rule}, but [{row}, {column}] is {matrix[row, column]:g} and "
            f"[{column}, {row}] is {matrix[column, row]:g}; give each bond in both "
            f"directions{phases}."
        )
    return (matrix + matrix.T.conj()) / 2
