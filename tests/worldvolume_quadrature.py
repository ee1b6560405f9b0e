"""The distribution on a small worldvolume, by NumPy quadrature and by the kernel.

The weight is periodic and has zeros near the surfaces. The quadrature shares no code with the
package: its derivatives are written by hand and its tangents are finite differences.
"""

import jax
import jax.numpy as jnp
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax.contours.worldvolume import worldvolume

LOW, HIGH, STEPS, LIMIT, RADIUS, POTENTIAL = 0.05, 0.45, 3, 3.0, 0.4, (0.0, 0.4, -0.3)
ACCELERATION = 8.0
TIME_BINS, FIELD_BINS = 8, 4


def action(z, xp=np):
    total = xp.sum(z, axis=-1)
    return -xp.sum(xp.cos(z), axis=-1) - xp.log(xp.cos(total - 1j) + 1.2)


def volume_of(size):
    model = tb.Model(lambda z: action(z, jnp), np.zeros(size), period=2 * np.pi)
    volume = worldvolume(
        model,
        HIGH,
        min_flow_time=LOW,
        num_flow_steps=STEPS,
        speed_limit=LIMIT,
        acceleration_limit=ACCELERATION,
        radius=RADIUS,
        potential=POTENTIAL,
    )
    return volume._replace(shift=np.full(size, 0.1))


def _field(positions):
    z = positions[..., :-1] + 0.1j
    time = LOW + (HIGH - LOW) * np.sin(positions[..., -1:] / RADIUS / 2) ** 2
    for _ in range(STEPS):
        total = z.sum(axis=-1, keepdims=True) - 1j
        gradient = np.sin(z) + np.sin(total) / (np.cos(total) + 1.2)
        speed = np.linalg.norm(gradient, axis=-1, keepdims=True)
        coupling = (1 + 1.2 * np.cos(total)) / (np.cos(total) + 1.2) ** 2
        change = np.cos(z) * gradient.conj() + coupling * gradient.conj().sum(-1, keepdims=True)
        acceleration = np.linalg.norm(change, axis=-1, keepdims=True)
        brake = 1 + (speed / LIMIT) ** 4 + (acceleration / ACCELERATION) ** 2
        z = z + time / STEPS * gradient.conj() / brake
    return z


def _cell(positions):
    """Cells in flow time (the outer ones within 4% of the interval from a wall) and in x[0]."""
    time = np.abs(positions[..., -1]) / (np.pi * RADIUS) * TIME_BINS
    field = np.abs(positions[..., 0]) / np.pi * FIELD_BINS
    return time.astype(int) * FIELD_BINS + field.astype(int)


def _grid(size, nodes):
    return [np.pi * (2 * (np.arange(nodes) + 0.5) / nodes - 1)] * size


def exact_shares(size, nodes):
    """The probability of each cell, by the midpoint rule on ``nodes`` points a variable."""
    shares = np.zeros(TIME_BINS * FIELD_BINS)
    for angle in np.pi * (np.arange(64) + 0.5) / 64:
        positions = np.stack(np.meshgrid(*_grid(size, nodes), angle * RADIUS), -1)
        positions = positions.reshape(-1, size + 1)
        nudges = 1e-6 * np.eye(size + 1)
        tangents = (
            _field(positions[:, None] + nudges) - _field(positions[:, None] - nudges)
        ) / 2e-6
        metric = np.einsum("pik,pjk->pij", tangents, tangents.conj()).real
        metric[:, -1, -1] += 1
        potential = np.cos(angle * np.arange(len(POTENTIAL))) @ POTENTIAL
        density = np.exp(-action(_field(positions)).real - potential) * np.linalg.det(metric) ** 0.5
        shares += np.bincount(_cell(positions), density, shares.size)
    return shares / shares.sum()


def exact_cosine(size):
    """The complex average of cos x[0], on the real plane."""
    x = np.stack(np.meshgrid(*_grid(size, 64)), -1).reshape(-1, size)
    return np.average(np.cos(x[:, 0]), weights=np.exp(-action(x + 0j)))


def run_chain(volume, num_draws, step_size, seed=0):
    """Positions, infos and measurements of one chain of the public kernel."""

    def step(state, rng_key):
        size_key, kernel_key = jax.random.split(rng_key)
        size = step_size * jax.random.uniform(size_key, minval=0.3, maxval=1.0)
        state, info = tb.worldvolume_hmc(volume, size, 3).step(kernel_key, state)
        return state, (state.position, info, volume.measure(state.position))

    state = tb.worldvolume_hmc.init(jnp.full(volume.flat.size + 1, 0.3), volume)
    keys = jax.random.split(jax.random.key(seed), num_draws)
    return jax.device_get(jax.lax.scan(step, state, keys)[1])


def _batch_error(values):
    return values.reshape(100, -1, *values.shape[1:]).mean(axis=1).std(axis=0, ddof=1) / 10


def share_pulls(positions, shares):
    """(sampled - exact) / error for each cell, and the errors."""
    inside = _cell(positions)[:, None] == np.arange(shares.size)
    errors = np.maximum(_batch_error(inside), np.sqrt(shares / len(positions)))
    return (inside.mean(axis=0) - shares) / errors, errors


def cosine(measured):
    """The reweighted average of cos x[0], and the error of its real part."""
    weights = np.exp(measured.log_weight - 1j * measured.phase)
    values = np.cos(measured.field[:, 0])
    mean = np.average(values, weights=weights)
    return mean, _batch_error((weights * (values - mean) / weights.mean()).real)
