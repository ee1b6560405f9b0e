"""An anharmonic oscillator in real time, on the Schwinger-Keldysh contour."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits
from thimble_blackjax.models._recipe import shipped


@shipped
def oscillator(
    n_time: int = 2,
    n_beta: int = 2,
    spacing: float = 0.4,
    omega: float = 1.0,
    coupling: float = 1.0,
) -> Model:
    """A quantum oscillator with a quartic term, in real time at finite temperature.

    The closed contour takes ``n_time`` steps ``a_j = spacing``, as many steps ``-spacing`` and
    ``n_beta`` steps ``-i spacing``, with one variable a step:
    ``S = -i sum((x[j+1] - x[j])**2 / (2 a_j) - a_j (V(x[j]) + V(x[j+1])) / 2)``, where
    ``V(x) = omega**2 x**2 / 2 + coupling x**4 / 24``.

    Parameters
    ----------
    n_time
        Steps forward in real time.
    n_beta
        Steps in imaginary time; the inverse temperature is ``n_beta * spacing``.
    spacing
        Length of a step; below ``2 / omega``.
    omega
        Frequency of the harmonic part; positive.
    coupling
        Coefficient of the quartic term.

    Returns
    -------
    Model
        With the observable ``"correlator"``: ``x(t) x(0)`` at the ``n_time + 1`` times
        ``0, spacing, ...``. Its exact value is that of the lattice. It is left out unless two
        grids of the transfer matrix agree to 1e-4, which fails for long steps at strong coupling.

    Examples
    --------
    >>> model = tb.models.oscillator(n_time=2, n_beta=2)
    >>> model.size, sorted(model.exact)
    (6, ['correlator'])
    """
    n_time = checks.integer("n_time", n_time)
    n_beta = checks.integer("n_beta", n_beta)
    _limits.variables(2 * n_time + n_beta, "n_time and n_beta")
    spacing = checks.number("spacing", spacing, 0, strict=True)
    omega = checks.number("omega", omega, 0, strict=True)
    coupling = checks.number("coupling", coupling, 0)
    if spacing * omega >= 2:
        raise ValueError(
            f"spacing must be below 2 / omega = {2 / omega:g} for stable steps in real time, "
            f"got {spacing!r}; pass a smaller value."
        )

    steps = spacing * np.repeat([1, -1, -1j], [n_time, n_time, n_beta])
    # The action gathered by powers of x, which leaves autodiff the fewest operations.
    hopping = 1j / steps
    duration = 0.5j * (steps + np.roll(steps, 1))
    quadratic = (duration * omega**2 - hopping - np.roll(hopping, 1)) / 2
    quartic = duration * coupling / 24

    def action(x: jax.Array) -> jax.Array:
        square = x * x
        return jnp.sum(square * (quadratic + quartic * square) + hopping * x * jnp.roll(x, -1))

    exact: np.ndarray | None
    if coupling == 0:
        exact = _harmonic(n_time, n_beta, spacing, omega)
    else:
        exact = _anharmonic(n_time, n_beta, spacing, omega, coupling)
    return Model(
        action,
        np.zeros(steps.size),
        {"correlator": lambda x: x[: n_time + 1] * x[0]},
        exact={} if exact is None else {"correlator": exact},
        exact_log_integral=lambda: _log_integral(n_time, n_beta, spacing, omega, coupling),
        name="oscillator",
        parameters={
            "n_time": n_time,
            "n_beta": n_beta,
            "spacing": spacing,
            "omega": omega,
            "coupling": coupling,
        },
    )


def _harmonic(n_time: int, n_beta: int, spacing: float, omega: float) -> np.ndarray:
    """The thermal variance and the commutator, carried along by the lattice's own frequency."""
    momenta = 2 * np.pi * np.arange(n_beta) / n_beta
    variance = np.mean(spacing / (4 * np.sin(momenta / 2) ** 2 + (spacing * omega) ** 2))
    angle = 2 * np.arcsin(spacing * omega / 2)
    angles = angle * np.arange(n_time + 1)
    return variance * np.cos(angles) - 0.5j * spacing * np.sin(angles) / np.sin(angle)


def _grids(omega: float, coupling: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ever wider and finer grids, each with the potential on it."""
    width = (omega**3 + coupling / 4) ** (-1 / 6)  # roughly that of the ground state
    for size in (64, 96, 144, 216, 324):
        grid = (np.arange(size) - (size - 1) / 2) * width * np.sqrt(2 * np.pi / size)
        yield grid, omega**2 * grid**2 / 2 + coupling * grid**4 / 24


def _propagate(
    states: np.ndarray, step: complex, potential: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    momenta = 2 * np.pi * np.fft.fftfreq(grid.size, grid[1] - grid[0])
    kick, drift = np.exp(-0.5j * step * potential), np.exp(-0.5j * step * momenta**2)
    return kick * np.fft.ifft(drift * np.fft.fft(kick * states))


def _log_integral(
    n_time: int, n_beta: int, spacing: float, omega: float, coupling: float
) -> float | None:
    """The two real branches cancel, which leaves ``tr(rho)`` and each step's normalisation."""
    previous = np.inf
    for grid, potential in _grids(omega, coupling):
        step = _propagate(np.eye(grid.size), -1j * spacing, potential, grid).real
        levels = np.linalg.eigvalsh(step)
        current = n_beta * np.log(levels[-1]) + np.log(np.sum((levels / levels[-1]) ** n_beta))
        if abs(current - previous) < 1e-8:
            return current + (n_time + n_beta / 2) * np.log(2 * np.pi * spacing)
        previous = current
    return None


def _anharmonic(
    n_time: int, n_beta: int, spacing: float, omega: float, coupling: float
) -> np.ndarray | None:
    """The correlator on ever wider and finer grids; None unless the last two agree."""
    previous = np.full(n_time + 1, np.inf)
    for grid, potential in _grids(omega, coupling):
        current = _transfer_matrix(n_time, n_beta, spacing, potential, grid)
        change = np.abs(current - previous).max() / current[0].real
        if change < 1e-8:
            break
        previous = current
    # Long steps at strong coupling throw the far tails off any grid, which slows convergence.
    return current if change < 1e-4 else None


def _transfer_matrix(
    n_time: int, n_beta: int, spacing: float, potential: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """``tr(rho U**-k x U**k x) / tr(rho)``: past time k the two real branches cancel."""
    step = _propagate(np.eye(grid.size), -1j * spacing, potential, grid).real
    levels, vectors = np.linalg.eigh(step)
    weights = (levels / levels[-1]) ** n_beta
    occupied = weights > 1e-12
    thermal = (vectors[:, occupied] * np.sqrt(weights[occupied] / weights.sum())).T
    states = np.stack([thermal, grid * thermal])
    correlator = []
    for _ in range(n_time + 1):
        correlator.append(np.sum(states[0].conj() * grid * states[1]))
        states = _propagate(states, spacing, potential, grid)
    return np.array(correlator)
