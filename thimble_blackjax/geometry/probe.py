"""A model's values at many points at once, for the searches that run on the host."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._compile import jit
from thimble_blackjax.flat import FlatModel

MAX_DENSE_SEARCH = 1024  # variables; above, searches that factorise a matrix are skipped
_BATCH = 256  # one shape, so one compilation


class Values(NamedTuple):
    action: Any
    gradient: Any
    factors: Any  # 1, then a generic sum of each observable's elements


@jit
def _evaluate(flat: FlatModel, fields: Any) -> Values:
    def one(field: Any) -> Values:
        values = [jnp.ravel(value) for value in flat.observable_code(field)]
        sums = [value @ np.cos(np.arange(value.size)) for value in values]
        action, gradient = jax.value_and_grad(flat.action, holomorphic=True)(field)
        return Values(action, gradient, jnp.stack([jnp.ones((), complex), *sums]))

    return jax.lax.map(one, fields)


def probe(flat: FlatModel, fields: np.ndarray) -> Values:
    """The values at an array of fields of any shape."""
    shape, rows = fields.shape[:-1], fields.reshape(-1, flat.size).astype(complex)
    batches = np.resize(rows, (-(-len(rows) // _BATCH), _BATCH, flat.size))
    parts = zip(*(_evaluate(flat, batch) for batch in batches), strict=True)
    joined = (np.concatenate(part)[: len(rows)] for part in parts)
    return Values(*(values.reshape(*shape, *values.shape[1:]) for values in joined))


def in_batches(function: Any, rows: np.ndarray) -> Any:
    return jax.device_get(function(rows))
