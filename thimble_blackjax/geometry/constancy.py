"""Which observables are the same at every position, so that no spread means no error."""

from jax.extend import core

from thimble_blackjax._types import Json
from thimble_blackjax.flat import FlatModel


def constant_observables(model: FlatModel) -> Json:
    """For each observable, whether it is provably constant."""
    jaxpr = model.observable_code.code.jaxpr
    moving = {jaxpr.invars[-1]}
    for equation in jaxpr.eqns:
        if any(isinstance(v, core.Var) and v in moving for v in equation.invars):
            moving.update(equation.outvars)
    varies = [isinstance(v, core.Var) and v in moving for v in jaxpr.outvars]
    return {name: not flag for name, flag in zip(model.names, varies, strict=True)}
