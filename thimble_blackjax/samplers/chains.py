"""Advance chains side by side on threads, a stretch of draws at a time."""

import collections
import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Generator, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core import compiling
from thimble_blackjax._core.keys import quick_key
from thimble_blackjax._core.precision import float64
from thimble_blackjax.geometry.probe import joined_values
from thimble_blackjax.samplers.base import Record, Setup, State
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.tracing.functions import MANY_RESULTS

Arrays = dict[str, np.ndarray]

# Long enough to hide Python's share of the time, short enough for a prompt Ctrl-C.
_SEGMENT_SECONDS = 0.2
# A compiled call returns a buffer of fixed size, of which it fills the start.
_BUFFER_BYTES = 2**21
_BUFFER_DRAWS = 4096
# Entries that only the measurements see. The field is among them if it has bounds.
_RAW = {"raw/point": "point", "raw/field": "field", "raw/gradient": "gradient"}
_JOINED = "observables"  # all of them end to end, on their way from a compiled block


class Segment(NamedTuple):
    """Consecutive draws of several chains."""

    records: Arrays  # (chain, draw, ...)
    states: Arrays  # (chain, ...), after the last draw
    seconds: float  # the work it took, per thread

    @property
    def num_draws(self) -> int:
        return self.records["phase"].shape[1]


class Raw(NamedTuple):
    """Consecutive draws of one chain in the free variables, as the measurements get them."""

    point: np.ndarray  # see `raw_point`
    field: np.ndarray  # in the user's units
    gradient: np.ndarray  # of the action, in the sampler's units; see `Space.force`
    phase: np.ndarray
    log_weight: np.ndarray


class Source(Protocol):
    """Whatever makes segments: this process's chains, or those of several processes."""

    capacity: int

    def submit(self, first: int, count: int) -> Callable[[], Segment]: ...


def seed_keys(seed: int) -> tuple[jax.Array, jax.Array]:
    """The keys of the warm-up and of the draws, whatever generator JAX is set to use."""
    root = jax.random.key(seed, impl="threefry2x32")
    return jax.random.fold_in(root, 0), quick_key(seed)


def available_cores() -> int:
    """The cores this process may use, which under a batch scheduler is not all there are."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def num_bytes(arrays: object) -> int:
    """The size of a pytree of arrays, or of their shapes and types."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))


def raw_point(setup: Setup, state: State, record: Record) -> jax.Array:
    """A draw's free position, and on the worldvolume also its angle between the walls."""
    if not isinstance(sampler := setup.sampler, WorldvolumeHMC):
        return jnp.asarray(record["position"])
    return jnp.append(record["position"], state["position"][-1] / sampler.radius)


@functools.cache
def _block_function() -> Callable[..., tuple[State, Record]]:
    """One chain's draws ``first`` to ``first + count``; only new shapes compile it again."""

    def one_draw(setup: Setup, key: jax.Array, state: State) -> tuple[State, Record]:
        state, record = setup.draw(key, state)
        raw: Record = {"raw/point": raw_point(setup, state, record)}
        raw |= {} if setup.model.bounds is None else {"raw/field": record["field"]}
        record = setup.model.record_within_bounds(record) | raw
        if len(setup.model.names) > MANY_RESULTS:  # XLA compiles the writing of each entry apart
            values = [record.pop(f"observable/{name}").ravel() for name in setup.model.names]
            record[_JOINED] = joined_values(values)
        return state, record

    def block(
        key: jax.Array, chain: int, first: int, count: int, state: State, setup: Setup
    ) -> tuple[State, Record]:
        # Its two uses share one trace, which is freed with this program.
        draw = jax.jit(functools.partial(one_draw))
        key = jax.random.fold_in(key, chain)
        record = draw.eval_shape(setup, key, state)[1]
        rows = int(np.clip(_BUFFER_BYTES // num_bytes(record), 1, _BUFFER_DRAWS))

        def step(index: jax.Array, carry: tuple[State, Record]) -> tuple[State, Record]:
            state, buffer = carry
            # Keyed by the draw's number, so blocks, threads and interruptions change nothing.
            state, record = draw(setup, jax.random.fold_in(key, first + index), state)
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return state, jax.tree.map(put, buffer, record)

        buffer = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), record)
        return jax.lax.fori_loop(np.uint32(0), jnp.uint32(count), step, (state, buffer))

    return compiling.jit(block)


def _form(setup: Setup, states: Arrays) -> Hashable:
    leaves, structure = jax.tree.flatten((setup, {name: x[0] for name, x in states.items()}))
    return structure, *map(np.shape, leaves)


class Foresight:
    """Compiles the draws of a likely setup on a second thread, while the warm-up goes on."""

    def __init__(self, key: jax.Array) -> None:
        self._key = key
        self._begun: dict[Hashable, threading.Thread] = {}

    def begin(self, setup: Setup, states: Arrays) -> None:
        @float64()
        def compile_draws() -> None:
            # An error here comes again, and is reported, if the run uses this setup.
            with contextlib.suppress(Exception):
                Chains(setup, states, self._key, [0]).close()

        if available_cores() > 1 and (form := _form(setup, states)) not in self._begun:
            self._begun[form] = threading.Thread(target=compile_draws)
            self._begun[form].start()

    def wait_for(self, setup: Setup, states: Arrays) -> None:
        """Wait if this very setup is being compiled, lest it be compiled twice."""
        if thread := self._begun.get(_form(setup, states)):
            thread.join()


class Chains:
    """Some of a plan's chains, run by one thread per core (XLA releases the GIL).

    Chains are not vmapped: their solvers take different numbers of steps, and under vmap all
    would wait for the slowest at every step. ``entries(chain, first, raw)`` gives further
    entries for consecutive records of a chain.
    """

    def __init__(
        self,
        setup: Setup,
        starts: Arrays,
        key: jax.Array,
        indices: Sequence[int],
        entries: Callable[[int, int, Raw], Arrays] = lambda chain, first, raw: {},
    ) -> None:
        self._entries = entries
        self._block = _block_function()
        self._indices = indices
        devices = jax.local_devices()[: len(indices)]
        self._fixed = [jax.device_put((key, setup), device) for device in devices]
        states = [
            {name: np.asarray(values[chain]) for name, values in starts.items()}
            for chain in indices
        ]
        # Compile here, once per device: threads that met an empty cache would each do so.
        for slot in range(len(devices)):
            buffer = self._call(slot, 0, 0, states[slot])[1]
        self.capacity = len(buffer["phase"])
        self._threads = min(len(indices), max(available_cores(), len(devices)))
        self._pool = ThreadPoolExecutor(self._threads, thread_name_prefix="thimble")
        self._latest: list[Future] = [Future() for _ in indices]
        for future, state in zip(self._latest, states, strict=True):
            future.set_result(Segment({}, state, 0.0))

    def _call(self, slot: int, first: int, count: int, state: Arrays) -> tuple[Arrays, Arrays]:
        key, setup = self._fixed[slot % len(self._fixed)]
        with float64():
            result = self._block(key, self._indices[slot], first, count, state, setup)
            state, buffer = jax.tree.map(np.asarray, result)
        if _JOINED in buffer:
            shapes = setup.model.observable_shapes
            ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
            parts = np.split(buffer.pop(_JOINED), ends[:-1], axis=1)
            for (name, shape), part in zip(shapes.items(), parts, strict=True):
                buffer[f"observable/{name}"] = part.reshape(len(part), *shape)
        return state, dict(sorted(buffer.items()))

    def _advance(self, slot: int, first: int, count: int, previous: Future) -> Segment:
        # The pool starts tasks in order, so the one awaited here is running or done.
        state = previous.result().states
        start = time.perf_counter()
        state, buffer = self._call(slot, first, count, state)
        raw = {name: buffer.pop(key)[:count] for key, name in _RAW.items() if key in buffer}
        records = {name: values[:count].copy() for name, values in buffer.items()}
        with float64():
            draws = Raw(**{name: records[name] for name in Raw._fields if name in records} | raw)
            records |= self._entries(self._indices[slot], first, draws)
        return Segment(records, state, time.perf_counter() - start)

    def submit(self, first: int, count: int) -> Callable[[], Segment]:
        """Queue the next ``count`` draws of every chain; the function returned waits for them."""
        futures = self._latest = [
            self._pool.submit(self._advance, slot, first, count, previous)
            for slot, previous in enumerate(self._latest)
        ]

        def collect() -> Segment:
            done = [future.result() for future in futures]
            records, states = jax.tree.map(lambda *rows: np.stack(rows), *(one[:2] for one in done))
            return Segment(records, states, sum(one.seconds for one in done) / self._threads)

        return collect

    def close(self) -> None:
        """Drop the queued work and wait for the calls under way."""
        self._pool.shutdown(cancel_futures=True)


def segments(
    source: Source, first: int, last: int, next_pause: Callable[[int], int], block: int = 1
) -> Generator[Segment, None, None]:
    """Draws ``first`` to ``last`` in segments, none of which runs past a ``next_pause(draws)``.

    The next segment is always queued already, so no core idles while a slow chain finishes or
    the caller saves. Segments hold whole ``block``s of draws where they can.
    """
    queue: collections.deque[Callable[[], Segment]] = collections.deque()
    size = 1
    while queue or first < last:
        while len(queue) < 2 and first < last:
            count = max(min(size, source.capacity) // block, 1) * block - first % block
            count = min(count, source.capacity, last - first, next_pause(first) - first)
            queue.append(source.submit(first, count))
            first += count
        segment = queue.popleft()()
        fitting = _SEGMENT_SECONDS * segment.num_draws / max(segment.seconds, 1e-9)
        size = int(np.clip(fitting, 1, 4 * size))
        yield segment
