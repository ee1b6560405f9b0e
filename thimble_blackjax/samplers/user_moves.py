"""What a user passes as ``moves=``: proposals and BlackJAX kernels in the user's own variables."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.keys import quick_key, usual_key
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Position, Positions, PRNGKey, PyTree, Reals, RealScalar
from thimble_blackjax._core.value import static
from thimble_blackjax.geometry.probe import in_batches, over_rows
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.moves import LogDensity, Move, Proposal
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.contents import Contents
from thimble_blackjax.tracing.flat import FlatModel

MoveLike = Callable[..., object] | tuple[Callable, Callable, Mapping[str, PyTree]]

_NUM_PROBES = 64
_ROUNDING = 1e-9  # of a proposal's distance from a group or a sphere
_FORMS = (
    "pass move(rng_key, position) -> (proposal, log_ratio), or a kernel as "
    "lambda logdensity_fn: blackjax.mala(logdensity_fn, 0.1)."
)
_UNADJUSTED = (
    "is unadjusted: it has no test that keeps its density exactly, and would bias the answer; "
    "pass one that has, such as blackjax.mala, nuts or adjusted_mclmc."
)
# BlackJAX's modules whose kernels sample something else than the density that they are given.
_OTHER_DENSITY = ("elliptical_slice", "marginal_latent_gaussian", "periodic_orbital", "laplace")


@dataclasses.dataclass(frozen=True)
class _Code:
    """A function on flat vectors. Two are equal if their traces are, and then compile once."""

    digest: str
    function: Callable = dataclasses.field(compare=False)

    @classmethod
    def of(cls, function: Callable, example: Callable, size: int) -> "_Code":
        """``example(key, position)`` calls ``function``."""
        contents = Contents()
        contents.add_jaxpr(jax.make_jaxpr(example)(quick_key(0), np.zeros(size)), 0)
        return cls(contents.digest(), function)


def _as_written(position: Position, model: FlatModel) -> Position:
    return model.within_bounds(model.in_user_units(position))


def _as_sampled(point: Position, model: FlatModel) -> tuple[Position, jax.Array]:
    """The inverse of `_as_written`, and whether the point lies in the domain."""
    is_inside = jnp.isfinite(point) if model.bounds is None else model.bounds.contains(point)
    point = jnp.where(is_inside, point, model.within_bounds(jnp.zeros(model.size)))
    free = point if model.bounds is None else model.bounds.free(point)
    return free if model.units is None else free / model.units, jnp.all(is_inside)


def _log_det(position: Position, model: FlatModel) -> RealScalar:
    """Of `_as_written`, but for a constant."""
    return 0.0 if model.bounds is None else model.bounds.log_det(model.in_user_units(position))


def _landing(point: Position, start: Position, model: FlatModel) -> tuple[Position, jax.Array]:
    """The position of a proposed point, and whether the way back is open too.

    Beside an edge rounding blurs the position, so a variable that has not moved keeps its own.
    """
    old, middle = _as_written(start, model), model.within_bounds(jnp.zeros(model.size))
    end, is_inside = _as_sampled(jnp.where(point != old, point, middle), model)
    is_valid = is_inside & _as_sampled(jnp.where(point != old, old, middle), model)[1]
    return jnp.where(is_valid & (point != old), end, start), is_valid


class UserMove(Move):
    """No file holds a user's code, so each call brings it again."""

    code: _Code = static()
    name: str = static(default="")  # tells it from others by what it does, for a checkpoint


class UserProposal(UserMove):
    """A proposal, which we accept or reject."""

    # One that does not treat an angle as a point of a circle is right only within one period.
    may_wrap: bool = static(default=True)

    def propose(
        self,
        rng_key: PRNGKey,
        position: Position,
        model: FlatModel,
        logdensity_fn: LogDensity | None = None,
    ) -> Proposal:
        point, log_ratio = self.code.function(rng_key, _as_written(position, model))
        end, is_valid = _landing(point, position, model)
        if model.curved:
            is_valid &= model.space.distance(end) < _ROUNDING
            end = jnp.where(is_valid, model.space.retracted(end), position)
        if not self.may_wrap:
            is_valid &= jnp.all(jnp.abs(end) <= model.space.extent / 2)
        log_bias = log_ratio + _log_det(position, model) - _log_det(end, model)
        return Proposal(end, jnp.where(is_valid & jnp.isfinite(log_bias), log_bias, -jnp.inf))

    def propose_rows(
        self, random: np.random.Generator, positions: Positions, model: FlatModel
    ) -> tuple[Positions, Reals]:
        seeds = random.integers(2**62, size=len(positions))
        starts = np.asarray(model.space.nearest(positions))
        ends, log_biases = in_batches(functools.partial(_propose_rows, self, model), starts, seeds)
        return ends, log_biases


@jit
def _propose_rows(
    move: UserProposal, model: FlatModel, starts: jax.Array, seeds: jax.Array
) -> tuple:
    return over_rows(
        lambda start, seed: move.propose(quick_key(seed), start, model)[:2], starts, seeds
    )


class UserKernel(UserMove):
    """One step of a kernel on the density of the user's variables, from a fresh state."""

    def propose(
        self, rng_key: PRNGKey, position: Position, model: FlatModel, logdensity_fn: LogDensity
    ) -> Proposal:
        def density(point: Position) -> jax.Array:
            free, is_inside = _as_sampled(point, model)
            value = logdensity_fn(free) - _log_det(free, model)
            return jnp.where(is_inside & jnp.isfinite(value), value, -jnp.inf)

        point, rate = self.code.function(rng_key, _as_written(position, model), density)
        end, is_valid = _landing(point, position, model)
        return Proposal(end, jnp.where(is_valid, jnp.inf, -jnp.inf), rate)


class _Refusal(Exception):
    """What is wrong with a move, and the remedy."""


def _flat(position: PyTree, model: Model) -> jax.Array:
    position = layout.lists_to_arrays(position)
    shapes, expected = (jax.tree.map(jnp.shape, x) for x in (position, model.initial_position))
    if shapes != expected:
        raise _Refusal(
            f"must propose a position of shape {expected}, got {shapes}; return one like its input."
        )
    if jnp.iscomplexobj(vector := model.ravel(position)):
        raise _Refusal("must propose a real position; the contour makes it complex afterwards.")
    return jnp.asarray(vector, float)


def _probes(model: FlatModel) -> tuple[Positions, np.ndarray]:
    """Positions and seeds that are the same in every run."""
    offsets = np.sin(np.outer(np.arange(_NUM_PROBES) + 1.37, np.arange(model.size) + 2.3))
    return np.asarray(model.space.retracted(model.origin + 0.3 * offsets)), np.arange(_NUM_PROBES)


@np.errstate(all="ignore")
def _name(kind: str, *values: np.ndarray) -> str:
    parts = (np.where(np.isfinite(x), x, 0.0).ravel() for x in values)
    text = " ".join(f"{np.cos(np.arange(len(x))) @ np.arcsinh(x) + 0.4321:.5f}" for x in parts)
    return f"{kind} {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _proposal(given: Callable, model: Model) -> UserProposal:
    def function(rng_key: PRNGKey, position: Position) -> tuple[jax.Array, jax.Array]:
        result = given(usual_key(rng_key), model.unravel(position))
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise _Refusal(
                "must return (proposal, log_ratio), with the log of the reverse over the forward "
                "proposal density; for a symmetric move return (proposal, 0.0)."
            )
        point, log_ratio = _flat(result[0], model), jnp.asarray(result[1])
        if log_ratio.size != 1 or log_ratio.dtype.kind not in "fiu":
            raise _Refusal(
                f"must return one real number as its log_ratio, got {log_ratio.dtype} of shape "
                f"{log_ratio.shape}; sum it over the variables."
            )
        return point, log_ratio.astype(float).reshape(())

    flat, move = model.flat, UserProposal(_Code.of(function, function, model.size))
    rows = functools.partial(in_batches, functools.partial(_propose_rows, move, flat))
    starts, seeds = _probes(flat)
    ends, log_biases = rows(starts, seeds)
    if flat.curved:
        points = [function(quick_key(seed), starts[seed])[0] for seed in range(4)]
        if np.any(flat.space.distance(np.array(points)) > _ROUNDING):
            raise _Refusal(
                f"proposes a position outside {flat.curved[0].domain}; multiply by an element of "
                "the group, or rotate, in float64."
            )
    turns = np.random.default_rng(0).integers(-1, 2, starts.shape)
    turned = rows(starts + turns * flat.space.turn, seeds)
    may_wrap = np.allclose(flat.space.nearest(turned[0] - ends) / flat.widths, 0, atol=1e-6)
    may_wrap &= np.allclose(turned[1], log_biases, atol=1e-6)
    return move.replace(name=_name("proposal", ends - starts, log_biases), may_wrap=bool(may_wrap))


def _toy_step(code: Callable, rng_key: PRNGKey, start: Position, drop: RealScalar = 0.0) -> tuple:
    """A step on a Gaussian that lies lower by ``drop`` everywhere but at the start."""

    def density(point: Position) -> jax.Array:
        offset = point - start
        return -jnp.sum((offset + 0.01) ** 2) / 2 - drop * jnp.any(jnp.abs(offset) > 1e-100)

    return code(rng_key, start, density)


@jit
def _toy_steps(move: UserKernel, start: jax.Array, drop: float) -> jax.Array:
    def step(seed: jax.Array) -> jax.Array:
        return _toy_step(move.code.function, quick_key(seed), start, drop)[0]

    return jax.lax.map(step, jnp.arange(8))


def _kernel(build: Callable, model: Model) -> UserKernel:
    if model.flat.curved:
        raise _Refusal(
            f"is a kernel, which would walk out of {model.flat.curved[0].domain}; pass a proposal, "
            "move(rng_key, position) -> (proposal, log_ratio)."
        )

    def function(rng_key: PRNGKey, position: Position, density: LogDensity) -> tuple:
        algorithm = build(lambda point: density(layout.ravel(point)))
        if not (hasattr(algorithm, "init") and hasattr(algorithm, "step")):
            raise _Refusal(f"takes one argument, but returns no sampling algorithm; {_FORMS}")
        if "minibatch" in inspect.signature(algorithm.step).parameters:
            raise _Refusal(_UNADJUSTED)
        init_key, key = jax.random.split(usual_key(rng_key))
        keys = [init_key] * _takes(algorithm.init, 2)
        state, info = algorithm.step(key, algorithm.init(model.unravel(position), *keys))
        _check_kind(state, info)
        point = _flat(state.position, model)
        return point, jnp.asarray(
            getattr(info, "acceptance_rate", (point != position).any()), float
        )

    move = UserKernel(_Code.of(function, functools.partial(_toy_step, function), model.size))
    # A kernel that tests its proposals never steps off such a cliff.
    free, kept = (np.asarray(_toy_steps(move, np.zeros(model.size), x)) for x in (0.0, 1e6))
    if np.any(abs(kept) > 1e-100):
        raise _Refusal(_UNADJUSTED)
    return move.replace(name=_name("kernel", free))


def _check_kind(state: object, info: object) -> None:
    modules = [type(x).__module__.removeprefix("blackjax.mcmc.") for x in (state, info)]
    if "mclmc" in modules:
        raise _Refusal(_UNADJUSTED)
    if any(module.startswith(_OTHER_DENSITY) for module in modules):
        raise _Refusal(
            "samples another density than the one it is given, or weights its draws, and would "
            "bias the answer; pass blackjax.mala, hmc or nuts, say."
        )
    if hasattr(state, "momentum") or hasattr(state, "replicas"):
        raise _Refusal(
            "is exact only if it keeps its state between steps, but a move starts afresh in each "
            "draw; pass blackjax.hmc or tb.tempered_transition, say."
        )


def _takes(function: Callable, count: int) -> bool:
    """Whether it can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def _from_parts(
    step: Callable, init: Callable, parameters: Mapping[str, PyTree], logdensity_fn: LogDensity
) -> SamplingAlgorithm:
    def first(position: PyTree, rng_key: PRNGKey) -> PyTree:
        return init(position, logdensity_fn, *[rng_key] * (not _takes(init, 2)))

    def advance(rng_key: PRNGKey, state: PyTree) -> PyTree:
        return step(rng_key, state, logdensity_fn, **parameters)

    return SamplingAlgorithm(first, advance)  # type: ignore[arg-type]


def _move(given: object, model: Model) -> UserMove:
    if isinstance(given, SamplingAlgorithm):
        raise _Refusal(
            "is bound to a density already, but must keep that of the run's contour; pass a "
            "function of it, as in lambda logdensity_fn: blackjax.mala(logdensity_fn, 0.1)."
        )
    if isinstance(given, tuple | list) and len(given) == 3 and isinstance(given[2], Mapping):
        return _kernel(functools.partial(_from_parts, *given), model)
    if not callable(given) or not (_takes(given, 1) or _takes(given, 2)):
        raise _Refusal(f"is neither a proposal nor a kernel; {_FORMS}")
    # A wrapper may take any number of arguments; then its result tells.
    if not _takes(given, 2) or (_takes(given, 1) and _builds_algorithm(given)):
        return _kernel(given, model)
    return _proposal(given, model)


def _builds_algorithm(given: Callable) -> bool:
    try:
        return hasattr(given(lambda position: 0.0), "step")
    except Exception:
        return False


@float64()
def bound_moves(moves: Sequence[MoveLike] | None, model: Model) -> tuple[UserMove, ...]:
    """``moves`` traced and checked for ``model``, or an error that names the first bad one."""
    if moves is not None and (not isinstance(moves, list | tuple) or hasattr(moves, "step")):
        raise ValueError(f"moves must be a list, got {type(moves).__name__}; pass moves=[move].")
    found = []
    for index, given in enumerate(moves or ()):
        try:
            found.append(_move(given, model))
        except _Refusal as refusal:
            raise ValueError(f"moves[{index}] {refusal}") from None
        except Exception as error:
            cause = (str(error).splitlines() or [type(error).__name__])[0]
            raise ValueError(
                f"moves[{index}] failed on a position ({cause}); write it with jax.numpy and "
                f"jax.random, and {_FORMS}"
            ) from error
    return tuple(found)
