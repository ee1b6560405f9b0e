"""Runs with known answers, made without a sampler."""

import numpy as np
from scipy.signal import lfilter

from thimble_blackjax.results.container import to_datasets


def gaussian_chains(rng, shape, correlation=0.0):
    """Stationary AR(1) chains of unit variance along axis 1."""
    noise = rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], noise, axis=1)


def gaussian_records(seed=0, chains=4, draws=400, k=1.0, correlation=0.5):
    """S = x²/2 + ikx on the real line: <x> = -ik, <x²> = 1 - k², average phase e^(-k²/2)."""
    x = gaussian_chains(np.random.default_rng(seed), (chains, draws), correlation)
    z = x.astype(complex)
    gradient = z + 1j * k
    return {
        "position": x[..., None],
        "field": z[..., None],
        "observable/x": z,
        "observable/x2": z**2,
        "identities": np.stack([gradient, z * gradient - 1], axis=-1),
        "lp": -(x**2) / 2,
        "phase": k * x,
        "log_weight": np.zeros_like(x),
        "acceptance_rate": np.full_like(x, 0.6),
        "failed_solves": np.zeros(x.shape, int),
        "flow_evaluations": np.full(x.shape, 100),
    }


def as_run(records, *, tuning=None, first_draw=0, thin_fields=1, **description):
    """The groups of a run of that Gaussian at k = 1."""
    description = {
        "name": "gaussian",
        "parameters": {"k": 1.0},
        "layout": [["x", []]],
        "exact": {"x": [0.0, -1.0], "x2": [0.0, 0.0]},
        "fingerprint": "f00d",
        "seed": 0,
        "settings": {"method": "tempered", "flow_time": "auto", "num_chains": 4, "ladder": None},
        "report": {"flow_time": 0.0, "notes": []},
        **description,
    }
    tuning = {"shift": np.zeros(1)} if tuning is None else tuning
    return to_datasets(records, description, tuning, first_draw=first_draw, thin_fields=thin_fields)
