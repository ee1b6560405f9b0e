"""The random numbers of a run's draws: SplitMix64 behind JAX's own interface for keys.

Each call of JAX's Threefry is a loop that XLA compiles apart, and a draw makes seven. These few
operations fuse with their neighbours, which takes 30% off compiling a draw and up to 40% off making
one. The generator is that of Steele, Lea and Flood (OOPSLA 2014), which passes BigCrush.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from thimble_blackjax._core.types import PRNGKey

_Words = TypeVar("_Words", jax.Array, np.ndarray)

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB))
# So that a key's numbers, its children and its folded keys come from streams of their own.
_SPLIT, _FOLD = np.uint64(0x243F6A8885A308D3), np.uint64(0xA4093822299F31D0)


def scrambled(places: _Words, state: _Words | np.uint64 = _FOLD) -> _Words:
    """The generator's words at these places of a stream, in JAX or in NumPy."""
    word = state + _STRIDE * (places.astype(np.uint64) + 1)
    for shift, factor in _ROUNDS:
        word = (word ^ (word >> shift)) * factor
    return word ^ (word >> 31)


def _words(key: jax.Array, stream: np.uint64, places: jax.Array) -> jax.Array:
    return scrambled(places, jax.lax.bitcast_convert_type(key, np.uint64) ^ stream)


def _places(shape: tuple[int, ...]) -> jax.Array:
    return jax.lax.iota(np.uint64, math.prod(shape)).reshape(shape)


def _as_keys(words: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(words, np.uint32)


def _bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    return (_words(key, np.uint64(0), _places(shape)) >> 64 - width).astype(f"uint{width}")


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_keys(seed.astype(np.uint64)),
    split=lambda key, shape: _as_keys(_words(key, _SPLIT, _places(shape))),
    random_bits=_bits,
    fold_in=lambda key, data: _as_keys(_words(key, _FOLD, jnp.asarray(data, np.uint64))),
    name="splitmix64",
    tag="splitmix",
)


def quick_key(seed: int | jax.Array) -> PRNGKey:
    """A key of this generator. It needs 64-bit arithmetic wherever it is used."""
    if isinstance(seed, int):  # on the host, where nothing need be compiled for it
        words = np.random.SeedSequence(seed).generate_state(2)
        return jax.random.wrap_key_data(jax.device_put(words), impl=_SPLITMIX)
    return jax.random.key(seed, impl=_SPLITMIX)


def usual_key(key: PRNGKey) -> PRNGKey:
    """A key of JAX's default kind, for a user's function: `jax.random.poisson` takes no other."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32), impl="threefry2x32")
