"""Complex Langevin for any model: a fast rival, which can converge to a wrong value.

Run: python benchmarks/langevin.py
It prints Langevin beside the exact value, in cases where it is right and where it is not.

The scheme is that of Leimkuhler and Matthews, which averages two successive noises. It takes one
gradient a step, and its averages are of second order in the step. A large drift shortens the step,
and averages are weighted by it. Chains run at two steps, and the result is extrapolated to zero.
"""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from threadpoolctl import threadpool_limits

import thimble_blackjax as tb

STEPS_PER_MEASUREMENT = 4
STEP_TIMES_STIFFNESS = 0.5  # This sets the coarse step; the scheme is stable up to 2.
FINE_BLOCKS_PER_COARSE = 5  # This split of the work makes the extrapolated error smallest.
MAX_BINS = 128
MIN_CORRELATION_TIMES = 20
VARIABLES_PER_THREAD = 128  # Small models run many chains in a batch, to hide the loop's cost.


def _block(action, observable, state, noises, step):
    """Advance one chain. Return its state, its sums, the stiffness and its measured steps."""
    # The drift may move a variable a few widths of the noise, which only an excursion exceeds.
    reach = jnp.sqrt(2 * step * (4 + np.log(noises.shape[-1])))

    def advance(state, noise):
        field, last_kick = state
        drift = -jax.grad(action, holomorphic=True)(field)
        length = jnp.minimum(step, reach * jax.lax.rsqrt(jnp.max(drift.real**2 + drift.imag**2)))
        # Each kick is scaled before it is known, or the adaptive step would give it a mean.
        kick = jnp.sqrt(length / 2) * noise
        return (field + length * drift + (last_kick + kick), kick), (field, drift, length)

    def measure(state, noises):
        state, (fields, drifts, lengths) = jax.lax.scan(advance, state, noises)
        moved, changed = fields[-1] - fields[0], drifts[-1] - drifts[0]
        stiffness = jnp.sqrt(jnp.sum(changed * changed.conj()) / jnp.sum(moved * moved.conj())).real
        weighted = lengths[-1] * jnp.append(jnp.ravel(observable(fields[-1])), 1 + 0j)
        return state, (weighted, stiffness, (fields[-1], -drifts[-1], lengths[-1]))

    state, (weighted, stiffness, measured) = jax.lax.scan(measure, state, noises)
    return state, weighted.sum(0), stiffness, measured


def noise_shape(size, steps):
    """The chains, measurements, steps and variables of a block; a large model's is short."""
    measurements = min(16, max(4, 16_384 // size))
    return max(1, VARIABLES_PER_THREAD // size), measurements, steps, size


class _Chains:
    """A batch of chains that one thread advances."""

    def __init__(self, block, state, generator, shape, correction):
        self.block, self.state, self.generator = block, state, generator
        self.shape, self.correction = shape, correction

    def advance(self, step, num_blocks=1):
        """Return each chain's sums, of which the last is its time, and keep the stiffness."""
        total = 0
        with jax.enable_x64(True):
            for _ in range(num_blocks):
                # NumPy draws normal numbers several times faster than JAX does on a CPU.
                noises = self.generator.standard_normal(self.shape)
                self.state, sums, self.stiffness, *rest = self.block(
                    self.state, noises, np.float64(step)
                )
                total = total + np.asarray(sums)
                for chain, (*point, lengths) in enumerate(zip(*map(np.asarray, rest), strict=True)):
                    total[chain, 0] -= lengths @ self.correction(*point)
        return total

    def tune(self, deadline):
        """Leave the start, and return a step that suits the stiffness met on the way."""
        step, settled = 1e-3, 0
        while settled < 4 and time.perf_counter() < deadline:
            self.advance(step)
            wanted = STEP_TIMES_STIFFNESS / np.median(self.stiffness)
            if np.isnan(wanted):  # The chains ran away, which the first bin will show.
                break
            settled += step / 4 < wanted < step * 4
            step = min(wanted, 4 * step)
        return step


def average(bins):
    """The mean and error of each real number, and whether the run is long enough to trust them.

    ``bins`` has the axes (bin, chain, sum). Its first tenth is left out for thermalisation.
    """
    bins = bins[-(-len(bins) // 10) :]
    sums, times = bins[..., :-1].copy().view(float), bins[..., -1:].real
    mean = sums.sum((0, 1)) / times.sum()
    # Residuals are taken from the common mean, so that chains which disagree widen the error.
    residuals = (sums - mean * times) / times.mean()
    power = np.mean(abs(np.fft.rfft(residuals, 2 * len(bins), axis=0)) ** 2, axis=1)
    covariance = np.fft.irfft(power, axis=0)[: len(bins) // 2 * 2] / len(bins)
    # Geyer's rule sums the covariances of neighbouring bins until a pair of them is negative.
    pairs = covariance[::2] + covariance[1::2]
    summed = 2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - covariance[0]
    variance = np.maximum(summed, covariance[0])
    is_long = np.all(len(bins) * covariance[0] >= MIN_CORRELATION_TIMES * variance)
    return mean, np.sqrt(variance / times.size), is_long


def prepare(model, name, seed, num_threads, steps=STEPS_PER_MEASUREMENT, correction=None):
    """Compile the block, and return a coarse and a fine batch of chains for each thread.

    ``correction(fields, gradients)`` gives a control variate for a scalar observable.
    """
    with jax.enable_x64(True):
        position = jax.tree.map(lambda leaf: np.asarray(leaf, complex), model.initial_position)
        start, unravel = ravel_pytree(position)

        def action(field):
            return jnp.asarray(model.action(unravel(field)), complex).reshape(())

        def observable(field):
            return jnp.asarray(model.observables[name](unravel(field)))

        shape = jax.eval_shape(observable, start).shape
        noises = np.zeros(noise_shape(start.size, steps))
        fields = np.tile(np.asarray(start), (len(noises), 1))
        state = fields, np.zeros(fields.shape)

        def batched(state, noises, step):
            def one(chain):
                *results, measured = _block(action, observable, *chain, step)
                return *results, *(measured if correction else ())

            # A batch axis of length one slows a lattice's loops, so a lone chain is not vmapped.
            if len(noises) == 1:
                return jax.lax.map(one, (state, noises))
            return jax.vmap(one)((state, noises))

        block = jax.jit(batched).lower(state, noises, np.float64(0)).compile()
    generators = np.random.default_rng(seed).spawn(num_threads)
    rest = noises.shape, correction
    return [[_Chains(block, state, each, *rest) for _ in range(2)] for each in generators], shape


def _fill_bin(step, num_blocks, pair):
    coarse, fine = pair
    return (
        coarse.advance(step, num_blocks),
        fine.advance(step / 2, FINE_BLOCKS_PER_COARSE * num_blocks),
    )


def run(model, name, target_error, seed, max_seconds, num_threads=2):
    """Estimate one observable, and return its value, its error and the wall time with compiling.

    As in `tb.estimate`, ``error.real`` and ``error.imag`` belong to the two parts, and both must
    reach ``target_error``. The error is infinite if the chains ran away, or if ``max_seconds``
    ended the run before it was long enough to measure its own correlation time.
    """
    start = time.perf_counter()
    deadline = start + max_seconds
    pairs, shape = prepare(model, name, seed, num_threads)
    size = 2 * int(np.prod(shape))
    value, error = unknown = np.full(size, np.nan), np.full(size, np.inf)
    # LAPACK's own threads would compete with the chains for the cores.
    with threadpool_limits(1, user_api="blas"), ThreadPoolExecutor(num_threads) as pool:
        step = np.mean(list(pool.map(lambda pair: pair[0].tune(deadline), pairs)))
        for coarse, fine in pairs:
            fine.state = coarse.state
        bins, num_blocks = [], 1
        while time.perf_counter() < deadline:
            filled = pool.map(functools.partial(_fill_bin, step, num_blocks), pairs)
            bins.append(np.concatenate(list(filled), axis=1))
            if not np.isfinite(bins[-1]).all():
                value, error = unknown
                break
            if len(bins) == MAX_BINS:
                bins, num_blocks = list(np.add(bins[::2], bins[1::2])), 2 * num_blocks
            if len(bins) <= MIN_CORRELATION_TIMES:
                continue
            means, errors, are_long = zip(*map(average, np.swapaxes(bins, 0, 1)), strict=True)
            correction = (means[1] - means[0]) / 3
            if not all(are_long):
                if np.isinf(error).all():
                    value = means[1] + correction
                continue
            value, error = means[1] + correction, np.hypot(4 * errors[1], errors[0]) / 3
            # Extrapolation removes only the leading bias, so the correction must itself be small.
            if np.any(abs(correction) > target_error + np.hypot(*errors)):
                error = np.hypot(error, correction)  # This stands if time ends before the next.
                bins, num_blocks, step = [], 1, step / 2
            elif error.max() <= target_error:
                break
    value, error = (parts.view(complex).reshape(shape)[()] for parts in (value, error))
    return value, error, time.perf_counter() - start


def main():
    print("| model | observable | Langevin | error | exact | pull | seconds |\n" + "|---" * 7 + "|")
    for make, parameters, name in (
        (tb.models.quartic, {"sigma": 1 + 1j}, "x2"),
        # The determinant's zeros lie where the chains go, and the proof of correctness fails.
        (tb.models.one_link, {"beta": 0.3, "kappa": 2.0, "mu": 1.0}, "plaquette"),
        (tb.models.bose_gas, {"n_time": 64, "mu": 0.5}, "phi2"),
        # This action has no singularity, and the value is wrong all the same.
        (tb.models.bose_gas, {"n_time": 64, "mu": 1.2}, "phi2"),
    ):
        model = make(**parameters)
        value, error, seconds = run(model, name, target_error=0.003, seed=0, max_seconds=10)
        exact = complex(model.exact[name])
        pull = max(abs((value - exact).real) / error.real, abs((value - exact).imag) / error.imag)
        label = ", ".join([model.name, *(f"{key} = {x}" for key, x in parameters.items())])
        numbers = (f"{number:.4f}".replace("j", "i") for number in (value, error, exact))
        print(f"| {label} | {name} | {' | '.join(numbers)} | {pull:.1f}σ | {seconds:.1f} |")


if __name__ == "__main__":
    main()
