"""A NumPyro model as an action on unconstrained variables. It is imported on first use."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from numpy.typing import ArrayLike

from thimble_blackjax._core import jaxprs
from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.sizes import MODEL
from thimble_blackjax._core.types import PyTree
from thimble_blackjax.geometry import far_field
from thimble_blackjax.model.approach import approached
from thimble_blackjax.model.dims import Dims, Layout, Shown
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.flat import FlatModel

try:
    import numpyro
    from numpyro import handlers
    from numpyro.distributions.transforms import Transform, biject_to

    from thimble_blackjax.model.numpyro_maps import without_clips
except ImportError as error:
    raise ImportError(
        f"Model.from_numpyro needs NumPyro, which cannot be imported ({error}); install it with "
        'pip install "thimble-blackjax[numpyro]".'
    ) from error

Site = dict[str, Any]  # NumPyro's record of one statement
Values = dict[str, jax.Array]  # by the site's name
Observables = Mapping[str, Callable[[Values], ArrayLike]]
_Model = TypeVar("_Model", bound="_Made")

# The centre and the spread of each start that is tried. At zero itself mixtures have a saddle.
_STARTS = ((0, 0.1), (0, 2), *((sign * 2**k, 1) for k in range(1, 8) for sign in (1, -1)))
_BLOCK_NUMBERS, _MAX_BLOCK = 2**18, 256  # positions are mapped in blocks of one shape


class _Made(Protocol):
    """What is set here of a `Model`, whose module imports this one."""

    _flat: FlatModel
    _shown: Shown | None

    def _label(self, dims: Dims, coords: None) -> None: ...


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _bijection(site: Site) -> Transform:
    """From the whole space to the support of a latent site."""
    name, support = site["name"], site["fn"].support
    if support is not None and support.is_discrete:
        raise ValueError(
            f"model has the discrete latent site {name!r}, but only continuous variables can be "
            "sampled; sum it out, as dist.MixtureSameFamily does, or observe it."
        )
    try:
        return without_clips(biject_to(support))
    except NotImplementedError:
        raise ValueError(
            f"model has the latent site {name!r}, whose support {support} NumPyro cannot map from "
            "unconstrained variables; reparameterise it with numpyro.handlers.reparam."
        ) from None


def _free_shape(site: Site) -> tuple[int, ...]:
    return tuple(_bijection(site).inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))


def _substitute(free: Values | None, site: Site) -> jax.Array | None:
    """A latent site's value; without ``free`` that at the origin, which shows the shapes."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"model subsamples the plate {site['name']!r}, which makes its density random; "
            "remove subsample_size."
        )
    if not _is_latent(site):
        return None
    shape = _free_shape(site)
    value = jnp.zeros(shape) if free is None else free[site["name"]]
    if value.ndim > len(shape):  # within NumPyro's scan
        value = value[site["infer"]["_scan_current_index"]]
    return _bijection(site)(value)


def _log_term(site: Site, free: Values) -> jax.Array:
    """What a sample site adds to the log-density of the unconstrained variables."""
    # Only data can leave their support. A check of the others would pass for an edge of the weight.
    with numpyro.validation_enabled(site["is_observed"]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")  # `sound_start` names the site
        try:
            term = site["fn"].log_prob(site["value"])
        except jax.errors.TracerArrayConversionError:  # it checks NumPy's data with NumPy
            term = site["fn"].log_prob(jnp.asarray(site["value"]))
    term = jnp.sum(term if site["scale"] is None else site["scale"] * term)
    if site["is_observed"]:
        return term
    return term + jnp.sum(_bijection(site).log_abs_det_jacobian(free[site["name"]], site["value"]))


def _in_double(leaf: object) -> object:
    """A copy of an array in 64 bits. JAX would take even ``gammaln`` of an int32 in float32."""
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf
    if not jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == np.uint32:  # as a key is
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
    kind = {"c": complex, "i": int, "u": int}.get(leaf.dtype.kind, float)
    values: np.ndarray = np.asarray(leaf).astype(kind)
    return jax.device_put(values) if isinstance(leaf, jax.Array) else values[()]


def _doubled(data: object) -> Any:
    """``data`` with `_in_double` applied. Unlike JAX's map, it keeps the order of a dict."""
    if type(data) is dict:
        return {key: _doubled(item) for key, item in data.items()}
    return jax.tree.map(
        lambda x: _doubled(x) if type(x) is dict else _in_double(x),
        data,
        is_leaf=lambda x: type(x) is dict,
    )


class _Traced(NamedTuple):
    """One pass through the model, from which each function takes only what it needs."""

    code: core.ClosedJaxpr
    shapes: dict[str, jax.ShapeDtypeStruct]  # of its results after the action, in their order


class Sites:
    """A NumPyro model with its arguments, as functions of the unconstrained latent sites."""

    @float64()
    def __init__(self, model: Callable, arguments: Sequence, keywords: Mapping) -> None:
        self._call = functools.partial(model, *_doubled(arguments), **_doubled(dict(keywords)))
        self.free_shapes: dict[str, tuple[int, ...]] = {}
        self.deterministic: list[str] = []
        self.dims: Dims = {}
        jax.eval_shape(self._survey)
        if not self.free_shapes:
            raise ValueError("model has no latent site; leave out obs= from a numpyro.sample.")
        MODEL.check("model", sum(map(math.prod, self.free_shapes.values())))
        shapes = self._traced.shapes.items()
        self.layout: Layout = [(name, x.shape) for name, x in shapes if x.dtype.kind != "c"]

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name not in ("_traced", "_on_block")}

    def __deepcopy__(self, memo: object) -> "Sites":
        return self

    def _trace(self, free: Values | None) -> dict[str, Site]:
        model = handlers.substitute(self._call, substitute_fn=functools.partial(_substitute, free))
        return handlers.trace(model).get_trace()

    def _survey(self) -> None:
        """Note the sites and their plates. This pass alone checks the distributions' arguments."""
        trace = self._trace(None)
        kept = {k: x for k, x in trace.items() if _is_latent(x) or x["type"] == "deterministic"}
        sizes: dict[str, int] = {}
        for name, site in kept.items():
            shape = jnp.shape(site["value"])
            if _is_latent(site):
                self.free_shapes[name] = tuple(_bijection(site).inverse_shape(shape))
            else:
                self.deterministic.append(name)
            rank = len(shape) - (site["fn"].event_dim if _is_latent(site) else 0)
            dims: list[str | None] = [None] * rank
            for plate in site.get("cond_indep_stack", ()):
                dim = plate.name + "_" * (plate.name in {"chain", "draw", *kept})
                fits = -plate.dim <= rank and shape[rank + plate.dim] == plate.size
                if fits and dim not in dims and sizes.setdefault(dim, plate.size) == plate.size:
                    dims[plate.dim] = dim
            if any(dims):
                self.dims[name] = tuple(dims)

    def _terms_and_values(self, free: Values) -> tuple[Values, Values]:
        with numpyro.validation_enabled(False):
            trace = self._trace(free)
        terms = {k: _log_term(site, free) for k, site in trace.items() if site["type"] == "sample"}
        kept = [name for name in trace if name in self.free_shapes or name in self.deterministic]
        return terms, {name: jnp.asarray(trace[name]["value"]) for name in kept}

    @functools.cached_property
    @float64()
    def _traced(self) -> _Traced:
        shapes = {}

        def results(free: Values) -> list[jax.Array]:
            terms, values = self._terms_and_values(free)
            shapes.update({k: jax.ShapeDtypeStruct(x.shape, x.dtype) for k, x in values.items()})
            return [-jnp.asarray(sum(terms.values())), *values.values()]

        example = {name: jax.ShapeDtypeStruct(x, float) for name, x in self.free_shapes.items()}
        return _Traced(jax.make_jaxpr(results)(example), shapes)

    def _results(self, free: Values, wanted: Sequence[bool]) -> list[jax.Array]:
        if any(map(jnp.iscomplexobj, free.values())):
            raise TypeError("a NumPyro model takes real positions; tb.Model continues it itself.")
        code = self._traced.code
        needed, _ = dce_jaxpr(jaxprs.opened(code), list(wanted), instantiate=True)
        return jax.core.eval_jaxpr(needed, code.consts, *jax.tree.leaves(free))

    @float64()
    def action(self, free: Values) -> jax.Array:
        """Minus the logarithm of the joint density, with the Jacobians of the constraints."""
        return self._results(free, [True, *[False] * len(self._traced.shapes)])[0]

    def _values(self, free: Values, names: Sequence[str]) -> Values:
        names = [name for name in self._traced.shapes if name in names]
        wanted = [False, *(name in names for name in self._traced.shapes)]
        return dict(zip(names, self._results(free, wanted), strict=True))

    @float64()
    def value(self, name: str, free: Values) -> jax.Array:
        """That of one site."""
        return self._values(free, [name])[name]

    @float64()
    def observe(self, function: Callable[[Values], ArrayLike], free: Values) -> ArrayLike:
        """A function of the constrained and the deterministic sites."""
        return function(_Lookup(self, free))

    def starts(self) -> Iterator[PyTree]:
        like = {name: np.zeros(shape) for name, shape in self.free_shapes.items()}
        index = np.arange(1, len(layout.ravel(like)) + 1)
        for number, (center, spread) in enumerate(_STARTS):
            yield layout.unravel(center + spread * np.sin(1.7 * index**1.5 + number), like)

    @float64()
    def sound_start(self) -> PyTree:
        """The first start with a finite density, or an error that names a site without one."""
        terms, faults = jit(lambda free: self._terms_and_values(free)[0]), []
        for start in self.starts():
            faults.append([name for name, x in terms(start).items() if not np.isfinite(x)])
            if not faults[-1]:
                return start
        raise ValueError(
            f"model has no finite density at its site {min(faults, key=len)[0]!r}, at any of "
            f"{len(faults)} starts; check that its data are finite and lie in its support, and "
            "that its parameters are valid."
        )

    @functools.cached_property
    def _on_block(self) -> Callable[[np.ndarray], jax.Array]:
        like, names = next(self.starts()), [name for name, _ in self.layout]

        def constrained(vector: jax.Array) -> jax.Array:
            values = self._values(layout.unravel(vector, like), names)
            return jnp.asarray(layout.ravel(list(values.values())), float)

        return jit(lambda block: jax.lax.map(constrained, block))

    @float64()
    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """The real sites at unconstrained positions, as vectors."""
        rows = np.reshape(positions, (-1, positions.shape[-1]))
        size = sum(math.prod(shape) for _, shape in self.layout)
        count = min(max(_BLOCK_NUMBERS // size, 1), _MAX_BLOCK)
        padded = np.resize(rows, (-(-len(rows) // count), count, rows.shape[1]))
        values = np.concatenate([self._on_block(block) for block in padded])
        return values[: len(rows)].reshape(*positions.shape[:-1], size)


class _Lookup(dict[str, jax.Array]):
    """The sites' values, with an error that names them all."""

    def __init__(self, sites: Sites, free: Values) -> None:
        super().__init__(sites._values(free, list(sites._traced.shapes)))

    def __missing__(self, name: str) -> jax.Array:
        raise KeyError(
            f"observables read {name!r}, which is no latent or deterministic site; "
            f"choose from {', '.join(self)}."
        )


@float64()
def converted(
    make: Callable[..., _Model],
    model: Callable,
    model_args: Sequence,
    model_kwargs: Mapping[str, object] | None,
    observables: Observables | None,
) -> _Model:
    """See `Model.from_numpyro`."""
    if not callable(model):
        raise ValueError(f"model must be a NumPyro model, got {model!r}; pass the function itself.")
    if not isinstance(model_args, tuple | list):
        raise ValueError(
            f"model_args must be a tuple, got {type(model_args).__name__}; write a single "
            "argument as (data,)."
        )
    if not isinstance(model_kwargs, Mapping | None):
        raise ValueError(
            f"model_kwargs must map names to values, got {model_kwargs!r}; pass a dict."
        )
    if observables is not None and not (
        isinstance(observables, Mapping) and all(map(callable, observables.values()))
    ):
        raise ValueError(
            'observables must map names to functions of the sites; pass {"name": function}.'
        )
    sites = Sites(model, tuple(model_args), model_kwargs or {})
    names = list(sites._traced.shapes) if observables is None else sites.deterministic
    functions: dict[str, Callable] = {k: functools.partial(sites.value, k) for k in names}
    for name, function in (observables or {}).items():
        functions[name] = functools.partial(sites.observe, function)
    name = getattr(getattr(model, "func", model), "__name__", "model")
    at = functools.partial(
        make, sites.action, observables=functions, name=name, assume="convergent"
    )
    try:
        result = at(first := next(sites.starts()))
    except ValueError:
        # Looking for a start costs a compilation, which most models are spared.
        if np.array_equal(layout.ravel(start := sites.sound_start()), layout.ravel(first)):
            raise
        result = at(start)
    # That assumption only puts off a check until the start is fit for it.
    vars(result).update(assume=(), _flat=approached(result._flat))
    try:
        far_field.check_convergence(result._flat.on_real_plane())
    except ValueError as error:
        seen, order = str(error).rpartition(";")[0], ", ".join(sorted(sites.free_shapes))
        raise ValueError(
            f"model's {seen}, in the unconstrained values of "
            f"{order}; use proper priors, and check each factor's sign."
        ) from None
    result._shown = sites
    result._label(sites.dims, None)
    return result
