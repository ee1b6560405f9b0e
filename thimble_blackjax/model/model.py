"""What a user supplies: an action, a start, periods and observables."""

import copy
import functools
import math
import operator
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core import checks, labels
from thimble_blackjax._core.deferred import Deferred
from thimble_blackjax._core.precision import eagerly, float64
from thimble_blackjax._core.sizes import gigabytes
from thimble_blackjax._core.types import Field, PyTree
from thimble_blackjax.domains.matrices import kept
from thimble_blackjax.geometry import deformation, soundness
from thimble_blackjax.geometry.holomorphy import Unusable
from thimble_blackjax.geometry.newton import critical_shift
from thimble_blackjax.geometry.obstacle import Cause, Obstacle
from thimble_blackjax.model.dims import GivenCoords, GivenDims, Labelled
from thimble_blackjax.model.domain import placed
from thimble_blackjax.model.guarded import GuardedDict
from thimble_blackjax.model.reading import Form, Reading
from thimble_blackjax.model.signature import fingerprint
from thimble_blackjax.model.starts import checked_starts, with_starts
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.tracing.functions import Program

_ASSUMPTIONS = ("holomorphic", "periodic", "convergent", "contour")
# What the traced functions rest on, and what follows from them.
_FIXED = {
    *("action", "initial_position", "observables", "period", "bounds", "other_starts"),
    *("domain", "layout", "size", "flat"),
}
_CLOSURES = ("action", "observables", "exact", "_exact_log_integral")  # in a shipped model
_UNSEARCHED = Obstacle(Cause.UNSEARCHED, "the weight", "on the real domain")
_MAX_ELEMENTS = 2**24  # of all observables together


class Model(Labelled):
    """The integral of ``observable * exp(-action)`` over real variables.

    Parameters
    ----------
    action
        A JAX function from a position to a real or complex scalar. It may be written for real
        positions, with ``abs``, ``conj`` or a library's log-densities: it is continued for you.
    initial_position
        Values at which the action is finite: an array, or a pytree of arrays.
    observables
        Such functions of the position by name. Each returns a scalar or an array.
    period
        The period of every variable, or one entry for each leaf; None where there is none.
    bounds
        ``(low, high)`` for all variables, or a pair for each leaf, as in ``{"r": (0, None)}``. An
        end may be an array, and None or infinite if it is open. Every contour keeps the ends.
    domain
        One of `domains`, such as ``SU(3)``, for all variables or for each leaf, as in
        ``{"links": SU(3)}``. The last axes of such a leaf hold one matrix or unit vector.
    other_starts
        A list of further positions, each near a mode that the warm-up's search might miss.
    dims, coords
        As in ArviZ: names for the axes of variables and observables, such as
        ``{"theta": ["school"]}``, and the labels along them, such as ``{"school": ["A", "B"]}``.
    exact
        Known expectation values by name. They are printed beside the estimates, never sampled on.
    exact_log_integral
        The known logarithm of the integral of ``exp(-action)``, which is printed beside that of
        `integrate`. If it is dear, pass a function without arguments that returns it, or None.
    name, parameters
        A label, and a dict of numbers and text, stored with each result.
    assume
        Words that overrule a refusal, which are stored too: ``"holomorphic"``, ``"periodic"``,
        ``"convergent"``, and ``"contour"`` for a contour of your own that seems unsound.

    Raises
    ------
    ValueError
        If the action or an observable lacks the declared period, or the integral plainly diverges.

    Warns
    -----
    UserWarning
        If one of them has a kink or an operation with no continuation, so that only the real
        plane can be sampled.

    Notes
    -----
    The functions are traced once, and the arrays that they capture are copied. Afterwards only
    ``name``, ``dims``, ``coords``, ``exact``, ``exact_log_integral``, ``assume`` and new
    ``parameters`` may be set.

    Examples
    --------
    >>> tb.Model(lambda x: x**2 / 2 - 3j * x, 0.0, {"x": lambda x: x})
    Model('model'; 1 variables; ['x'])
    """

    exact: Mapping[str, ArrayLike]
    _exact_log_integral: complex | Callable[[], complex | None] | None
    _frozen: dict[str, tuple[list[object], object]]
    _forms: tuple[tuple[Form, ...], bool] = (), False  # how each function was read
    _reader = Reading
    _recipe: Callable[[], "Model"] | None = None  # makes a shipped model again

    @float64()
    def __init__(
        self,
        action: Callable[[PyTree], ArrayLike],
        initial_position: PyTree,
        observables: Mapping[str, Callable[[PyTree], ArrayLike]] | None = None,
        period: PyTree = None,
        *,
        bounds: PyTree = None,
        domain: PyTree = None,
        other_starts: Sequence[PyTree] | None = None,
        dims: GivenDims | None = None,
        coords: GivenCoords | None = None,
        exact: Mapping[str, ArrayLike] | None = None,
        exact_log_integral: complex | Callable[[], complex | None] | None = None,
        name: str = "model",
        parameters: Mapping[str, object] | None = None,
        assume: str | Iterable[str] = (),
    ) -> None:
        if not callable(action):
            raise ValueError(f"action must be a function of the position, got {action!r}.")
        self.name, self.assume = name, _checked_assumptions(assume)
        self._first_parameters = labels.checked_parameters(
            labels.as_dict("parameters", parameters), {}
        )
        self.parameters = labels.as_dict("parameters", parameters)
        self.exact_log_integral = exact_log_integral
        self.action, self.observables = action, _checked_observables(observables)
        self.initial_position, space, self._bounds = placed(
            initial_position, domain, period, bounds
        )
        self.layout = layout.leaf_shapes(self._pairs)
        start = layout.ravel(self._pairs)
        self.size = int(start.size)
        if self._bounds is not None:
            inside = self._bounds.inner_start(start)
            self.initial_position, start = self.unravel(inside), self._bounds.free(inside)
        self.period, self.bounds, self.domain = period, bounds, domain
        self.other_starts = checked_starts(other_starts, self.initial_position, domain)
        self._freeze()
        names, widths = tuple(self.observables), np.ones(self.size)
        with self._reader(self._functions, self._pairs, self._bounds) as reading:
            reading.choose(keeps_complex="holomorphic" in self.assume)
            while True:  # until the functions have a form that passes the checks
                action_code, observable_code, *real_codes = programs = reading.programs()
                flat = FlatModel(action_code, observable_code, start, space.period, widths, names)
                flat = flat.with_programs(real_codes or programs).replace(curved=space.parts)
                flat = flat.replace(bounds=self._bounds, real_only=reading.read_as_real)
                self._shapes = _observable_shapes(flat)
                self.exact = exact  # type: ignore[assignment]
                try:
                    flat = soundness.checked(flat, self.assume)
                    flat = with_starts(flat, [*map(self.ravel, self.other_starts)])
                    break
                except Unusable as refusal:
                    if not reading.fall_back(refusal.columns):
                        raise ValueError(str(refusal)) from refusal.__cause__
        self._label(dims, coords)
        self._forms = reading.forms, reading.is_posterior
        self._flat = flat = flat.with_programs(programs).replace(real_only=reading.real_only)
        self._kink = reading.obstacle(flat)
        if self._kink is None and not reading.is_smooth(flat):
            self._kink = _UNSEARCHED if reading.is_posterior else deformation.kink(flat)
        if self._kink and not reading.is_posterior:
            warnings.warn(_kink_warning(self._kink), stacklevel=3)

    @classmethod
    def from_numpyro(
        cls,
        model: Callable[..., object],
        model_args: Sequence[object] = (),
        model_kwargs: Mapping[str, object] | None = None,
        observables: Mapping[str, Callable[[dict[str, jax.Array]], ArrayLike]] | None = None,
    ) -> Self:
        """The posterior of a NumPyro model, whose integral is the marginal likelihood.

        Draws and observables are in the constrained variables, by site name, and plates name their
        dimensions. A ``numpyro.factor`` may be complex. ``action``, ``initial_position`` and
        contours take NumPyro's unconstrained variables.

        Parameters
        ----------
        model, model_args, model_kwargs
            The model and what it is called with. Arrays among these are taken in 64 bits.
        observables
            Functions of a dict of the latent and deterministic sites, by name. They are estimated
            in place of the latent sites. The deterministic sites always are.

        Raises
        ------
        ValueError
            If a latent site is discrete, a plate is subsampled, or the density is nowhere finite.
        ImportError
            Without NumPyro, which the extra ``numpyro`` installs.

        Examples
        --------
        >>> import numpyro, numpyro.distributions as dist
        >>> def counts(y):
        ...     rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        ...     numpyro.sample("y", dist.Poisson(rate), obs=y)
        >>> tb.Model.from_numpyro(counts, (np.array([3, 1, 4]),))
        Model('counts'; 1 variables; ['rate'])
        """
        from thimble_blackjax.model.from_numpyro import converted  # it imports NumPyro

        return converted(cls, model, model_args, model_kwargs, observables)

    @property
    def flat(self) -> FlatModel:
        """The traced functions, on vectors."""
        for name, (leaves, structure) in self._frozen.items():
            # A dict within these must stay a plain one, so an edit of it shows only here.
            now = jax.tree.flatten(vars(self)[name])
            if structure != now[1] or not all(map(operator.is_, now[0], leaves)):
                _refuse_edit(name)
        return self._flat

    @functools.cached_property
    def _barrier(self) -> Obstacle | None:
        """What forbids any deformation. `_kink` is quicker, and may only say that it is unknown."""
        return eagerly(lambda: deformation.searched(self.flat, self._kink))

    def _for_warm_up(self, is_deformed: bool) -> Self:
        """A real weight that is left to itself stays on the real plane, in real arithmetic."""
        if self.flat.real_codes is None:
            return self
        twin = copy.copy(self)
        twin._kink = self._barrier if is_deformed else _UNSEARCHED
        twin._flat = self.flat if is_deformed else self.flat.on_real_plane()
        return twin

    def ravel(self, position: PyTree) -> Field:
        """Join a position's leaves into one vector. A group's entry gives two real numbers."""
        return layout.ravel(layout.as_pairs(position, self.initial_position))

    def unravel(self, vector: Field) -> PyTree:
        """Give the last axis of ``vector`` the structure of a position."""
        return layout.from_pairs(layout.unravel(vector, self._pairs), self.initial_position)

    @property
    def _pairs(self) -> PyTree:
        return layout.as_pairs(self.initial_position, self.initial_position)

    @functools.cached_property
    def shift(self) -> PyTree:
        """The imaginary part of the plane that `flowed_logdensity` starts from, as a position.

        It is that of a critical point near ``initial_position``, reduced if need be so that the
        plane has the same integral as the real one.
        """
        if self.flat.real_only or self.flat.curved:
            return self.unravel(np.zeros(self.size))
        # The first use may come while the caller is tracing.
        return self.unravel(eagerly(lambda: critical_shift(deformation.Guard(self.flat))))

    @property
    def exact_log_integral(self) -> complex | None:
        """The known logarithm of the integral, computed on first use; None if there is none."""
        if callable(self._exact_log_integral):
            self._exact_log_integral = _logarithm(self._exact_log_integral())
        return self._exact_log_integral

    @exact_log_integral.setter
    def exact_log_integral(self, known: complex | Callable[[], complex | None] | None) -> None:
        self._exact_log_integral = known if callable(known) else _logarithm(known)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest that tells this model from others, the same in every process."""
        with float64():
            return fingerprint(self.flat.on_real_plane())

    def __repr__(self) -> str:
        parameters = "".join(f", {name}={value!r}" for name, value in self.parameters.items())
        return f"Model({self.name!r}{parameters}; {self.size} variables; {list(self.observables)})"

    def __setattr__(self, name: str, value: Any) -> None:
        is_made = "_frozen" in vars(self)
        if name in _FIXED and is_made:
            _refuse_edit(name)
        if name == "name":
            value = str(value)
        elif name == "assume":
            value = _checked_assumptions(value)
            if is_made and set(self.assume) - set(value):
                soundness.check_guesses(self.flat, value)
        elif name in ("exact", "parameters") and not isinstance(value, Deferred):
            value = self._guarded(name, labels.as_dict(name, value))
            value.check(value)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in _FIXED | {"name", "assume", "exact", "parameters"}:
            _refuse_edit(name)
        super().__delattr__(name)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__setstate__(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """What cannot change is shared, so the copy needs no tracing."""
        twin = memo[id(self)] = object.__new__(type(self))
        shared = {"action", "observables", "_flat", "_frozen", "_exact_log_integral"}
        twin.__setstate__(
            {k: v if k in shared else copy.deepcopy(v, memo) for k, v in vars(self).items()}
        )
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """Traced code cannot be pickled, so its numbers go with the functions that it came from."""
        state = {name: value for name, value in vars(self).items() if name != "_frozen"}
        if "_flat" in state:
            flat = self.flat
            state["_numbers"] = [code.numbers() for code in flat.programs]
            state["_untraced"] = state.pop("_flat").with_programs([None, None])
        if self._recipe is None:
            return state
        closures = ["action", "observables"]
        closures += ["exact"] if isinstance(state.get("exact"), Deferred) else []
        closures += ["_exact_log_integral"] if callable(state.get("_exact_log_integral")) else []
        return {name: value for name, value in state.items() if name not in closures}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Nothing is traced yet: a pool of processes hangs if unpickling raises in a worker."""
        vars(self).update({"other_starts": (), "domain": None} | state)
        for name in ("exact", "parameters"):
            if isinstance(state.get(name), dict):
                vars(self)[name] = self._guarded(name, state[name])
        if "observables" in state:
            vars(self)["observables"] = _checked_observables(state["observables"])
        self._freeze()

    if not TYPE_CHECKING:  # where it would hide every misspelt attribute

        def __getattr__(self, name: str) -> object:
            if name in ("_flat", *_CLOSURES) and "_numbers" in vars(self):
                eagerly(self._restore)
            return super().__getattribute__(name)

    def _restore(self) -> None:
        """Complete an unpickled model. What its functions capture may have changed since."""
        state = vars(self)
        if self._recipe is None:
            with self._reader(self._functions, self._pairs, self._bounds, *self._forms) as read:
                programs = read.programs()
        else:
            made = self._recipe()
            programs = made.flat.programs
            for name in _CLOSURES:
                state.setdefault(name, vars(made)[name])
        codes = list(map(Program.with_numbers, programs, state["_numbers"]))
        is_relabelled = self._recipe and made._first_parameters != self._first_parameters
        if None in codes or len(programs) != len(state["_numbers"]) or is_relabelled:
            raise ValueError(
                "model cannot be unpickled, since its functions no longer compute what they did: "
                "their code, something that they capture or JAX has changed; make the model anew."
            )
        self._flat = state["_untraced"].with_programs(codes)

    def _guarded(self, name: str, items: Mapping[str, Any]) -> GuardedDict:
        if name == "exact":
            return GuardedDict(items, functools.partial(labels.check_exact, shapes=self._shapes))
        first = self._first_parameters
        return GuardedDict(items, functools.partial(labels.checked_parameters, first=first))

    def _freeze(self) -> None:
        """Take read-only copies of the domain, and note them, so that any edit shows."""
        state = vars(self)
        names = "initial_position", "period", "bounds", "domain", "other_starts"
        state.update({name: jax.tree.map(_read_only, state[name]) for name in names})
        self._frozen = {name: jax.tree.flatten(state[name]) for name in names}

    @property
    def _functions(self) -> dict[str, Callable[[PyTree], ArrayLike]]:
        observables = {f"observable {name!r}": f for name, f in self.observables.items()}
        functions, like = {"action": self.action} | observables, self.initial_position
        if self._pairs is like:
            return functions

        def on_pairs(function: Callable[[PyTree], ArrayLike], pairs: PyTree) -> ArrayLike:
            return function(jax.tree.map(kept, layout.from_pairs(pairs, like)))

        return {label: functools.partial(on_pairs, each) for label, each in functions.items()}


def _refuse_edit(name: str) -> NoReturn:
    raise ValueError(
        f"model.{name} cannot be changed, since a model is traced and checked once; make a new "
        "one, as in tb.Model(model.action, model.initial_position, {**model.observables, ...})."
    )


def _read_only(leaf: object) -> object:
    if isinstance(leaf, np.ndarray):
        leaf = np.array(leaf)
        leaf.flags.writeable = False
    return leaf


def _observable_shapes(model: FlatModel) -> dict[str, tuple[int, ...]]:
    shapes = model.observable_shapes
    if (count := sum(map(math.prod, shapes.values()))) > _MAX_ELEMENTS:
        raise ValueError(
            f"observables have {count} elements, above the limit of {_MAX_ELEMENTS}, and each "
            f"draw would need {gigabytes(16 * count)}; sum or average them."
        )
    return shapes


def _kink_warning(kink: Obstacle) -> str:
    message = f"{str(kink)[0].upper()}{str(kink)[1:]}, so only the real plane will be sampled"
    if kink.diverges:
        return f"{message}, and the integral may not exist; move the pole off the real axis."
    if kink.cause is Cause.EDGE:
        return f"{message}; to allow a contour, leave the edge out and pass bounds=(low, high)."
    return f"{message}; to allow a contour, use a function that is analytic there."


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a tb.Model, got {type(model).__name__}; make one with "
            "tb.Model(action, initial_position) or by calling a function of tb.models."
        )


def _logarithm(value: complex | None) -> complex | None:
    """``exact_log_integral`` as a complex number, with an imaginary part between -pi and pi."""
    if value is None:
        return None
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iufc" or np.isnan(number):
        raise ValueError(
            f"exact_log_integral must be a number, got {value!r}; pass one, a function that "
            "returns one, or None."
        )
    return complex(number.real, math.remainder(number.imag, 2 * math.pi))


def _checked_observables(observables: object) -> dict[str, Callable[[PyTree], ArrayLike]]:
    if observables is None:
        observables = {}
    if not isinstance(observables, Mapping) or not all(
        isinstance(name, str) and name and callable(function)
        for name, function in observables.items()
    ):
        raise ValueError('observables must map names to functions; pass {"name": function}.')
    if "average_phase" in observables:
        raise ValueError('observables may not hold "average_phase", which is reported; rename it.')
    return GuardedDict(observables, lambda _: _refuse_edit("observables"))


def _checked_assumptions(assume: object) -> tuple[str, ...]:
    given = () if assume is None else assume
    words = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    chosen = {checks.choice("assume", word, _ASSUMPTIONS) for word in words}
    return tuple(word for word in _ASSUMPTIONS if word in chosen)
