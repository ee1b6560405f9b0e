"""A digest of a model's values near its start. Stored runs hold it, so it never changes."""

import hashlib

import numpy as np

from thimble_blackjax.geometry.probe import whole_values
from thimble_blackjax.tracing.flat import FlatModel

_SPREADS = (0.03, 0.1, 0.3, 0.3, 1.0, 1.0, 2.0)


@np.errstate(all="ignore")
def fingerprint(model: FlatModel) -> str:
    """The digest, of eight digits of each value.

    Unlike one of the code, it survives a new JAX or a tidier way to write the same action.
    """
    index, fields = np.arange(1, model.size + 1), []
    for count, spread in enumerate(_SPREADS, start=1):
        real, imaginary = np.sin(np.outer([1.7, 2.9], index**1.5 + 7.1 * count))
        fields.append(model.origin + spread * (real + 0.3j * imaginary))
    digest = hashlib.sha256(repr(model.names).encode())
    digest.update(np.concatenate([model.origin, model.period]).astype("<f8").tobytes())
    if model.other_starts is not None:  # a stored warm-up has not searched from new ones
        digest.update(np.asarray(model.other_starts, "<f4").tobytes())
    for values in zip(*whole_values(model, np.array(fields)), strict=True):
        for value in values:
            parts = np.nan_to_num(np.stack([value.real, value.imag]), posinf=0.0, neginf=0.0)
            # The odd factors keep round numbers away from the edges of the rounding.
            exponent = np.floor(np.log2(1.2345 * np.max(abs(parts), initial=1e-12)))
            digits = np.floor(parts / 2**exponent * 1e8 + 0.4321)
            digest.update(np.append(digits, exponent).astype("<i8").tobytes())
    return digest.hexdigest()
