"""Where an equation was written, and the functions of JAX and NumPyro that are known as a whole."""

import os
import re
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jax.extend import core
from jax.scipy import special

from thimble_blackjax._core.jaxprs import opened

_INSTALLED = (*{sysconfig.get_path(name) for name in ("stdlib", "purelib")}, "<frozen")
_OURS = str(Path(__file__).parents[1]) + os.sep

# Smooth functions that are written with a choice of branch, by the operations that choose.
SHIFTED = dict.fromkeys(("logsumexp", "logsumexp_impl", "softmax", "log_softmax"), ("reduce_max",))
SHIFTED |= {"softmax_deprecated": ("reduce_max",)}
SOFTPLUS = dict.fromkeys(
    ("binary_cross_entropy_with_logits", "BinomialLogits.log_prob"), ("max", "abs", "gt")
)
# A sum that is one everywhere, or else nowhere.
GUARDED = {"Simplex.__call__": ("lt", "gt")}
# Here eigenvalues only decide whether a matrix lies in a support.
CHECKS = {
    f"{name}.__call__": ("eigh",)
    for name in ("PositiveDefinite", "PositiveSemiDefinite", "CorrMatrix")
}


def _xlog(log: Callable, edge: float) -> Callable:
    return lambda x, y: x * log(jnp.where((x == 0) & (y <= edge), edge + 1, y))


# By name: the function, and a plain way to write it for real numbers, if it needs one.
WHOLE: dict[str, tuple[Callable, Callable | None]] = {
    "betaln": (special.betaln, lambda a, b: lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)),
    "gammasgn": (
        special.gammasgn,
        lambda x: jnp.where((x < 0) & (jnp.floor(x) % 2 != 0), -1.0, 1.0),
    ),
    "hypot": (jnp.hypot, lambda x, y: jnp.sqrt(x * x + y * y)),
    "log1mexp": (jax.nn.log1mexp, lambda x: jnp.log(-jnp.expm1(-x))),
    "logit": (special.logit, lambda p: jnp.log(p) - jnp.log1p(-p)),
    "ndtr": (special.ndtr, lambda x: lax.erfc(-x / 2**0.5) / 2),
    "xlog1py": (special.xlog1py, _xlog(jnp.log1p, -1.0)),
    "xlogy": (special.xlogy, _xlog(jnp.log, 0.0)),
    "det": (jnp.linalg.det, None),
    "erfc": (special.erfc, None),
    "expm": (jax.scipy.linalg.expm, None),
    "gamma_real": (special.gamma, None),
    "log_ndtr": (special.log_ndtr, None),
    "logaddexp": (jnp.logaddexp, None),
    "sinc": (jnp.sinc, None),
    "slogdet_lu": (jnp.linalg.slogdet, None),
    "solve": (jnp.linalg.solve, None),
}
if hasattr(special, "erfcx"):  # JAX 0.10 has none
    WHOLE["erfcx"] = special.erfcx, None


def function_of(equation: core.JaxprEqn) -> str:
    """The name of the function that a call was traced from, if it is one of JAX's own."""
    body = next(core.jaxprs_in_params(equation.params), None)
    source = (body.debug_info.func_src_info or "").replace("\\", "/") if body else ""
    return source.split()[0].lstrip("_") if "/jax/_src/" in source else ""


def _frames(equation: core.JaxprEqn) -> list:
    """The innermost first."""
    return getattr(equation.source_info.traceback, "frames", [])


def _is_library(path: str) -> bool:
    return path.startswith((_OURS, *_INSTALLED)) or _package(path) != ""


def _package(path: str) -> str:
    found = re.search(r"/(jax)/_src/|/(numpyro)/(distributions|infer)/", path.replace("\\", "/"))
    return found.group(1) or found.group(2) if found else ""


def user_line(equation: core.JaxprEqn) -> str:
    """The file and the line of the user's code that made an equation, if they are known."""
    for frame in _frames(equation):
        if not _is_library(frame.file_name):
            return f"{Path(frame.file_name).name}:{frame.line_num}"
        if frame.file_name.endswith("reading.py"):  # beyond it lies the call of tb.Model
            break
    return ""


def callers(equation: core.JaxprEqn) -> Iterator[str]:
    """The functions of JAX and NumPyro between the user's code and an equation."""
    for frame in _frames(equation):
        if _package(frame.file_name):
            yield frame.function_name.lstrip("_")
        elif not _is_library(frame.file_name):
            return


def _leaves(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        if inner := list(core.jaxprs_in_params(equation.params)):
            yield from (leaf for body in inner for leaf in _leaves(body))
        else:
            yield equation


def _outline(jaxpr: core.Jaxpr) -> tuple[list[str], list[object]]:
    """A jaxpr's operations, and apart from them its broadcasts."""
    leaves = [x for x in _leaves(jaxpr) if x.primitive.name != "convert_element_type"]
    names = [x.primitive.name for x in leaves if x.primitive.name != "broadcast_in_dim"]
    return names, [x.params.get("broadcast_dimensions") for x in leaves]


def whole_function(equation: core.JaxprEqn) -> str:
    """The key of `WHOLE` for a call that computes just that function, or else nothing.

    A call keeps its name through ``grad`` and ``vmap``, so its body is compared with a fresh one.
    """
    if (name := function_of(equation)) not in WHOLE:
        return ""
    operands, results = (
        [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in side]  # type: ignore[attr-defined]
        for side in (equation.invars, equation.outvars)
    )
    try:
        fresh = jax.make_jaxpr(WHOLE[name][0])(*operands)
    except (TypeError, ValueError):
        return ""
    if [(x.shape, x.dtype) for x in fresh.out_avals] != [(x.shape, x.dtype) for x in results]:
        return ""
    ours, theirs = _outline(next(core.jaxprs_in_params(equation.params))), _outline(opened(fresh))
    is_uniform = len(operands) == 1 or all(x.shape in ((), results[0].shape) for x in operands)
    if equation.primitive.name == "custom_jvp_call":  # grad would have put its rule in its place
        is_alike = ours[0].count("transpose") == theirs[0].count("transpose")
    else:
        is_alike = ours[0] == theirs[0]
    return name if ours == theirs or (is_uniform and is_alike) else ""
