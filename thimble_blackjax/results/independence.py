"""Whether a run's chains are what its errors take them for: independent, and along their axis."""

from collections.abc import Iterable

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax.results.container import Groups

MAX_REDUNDANCY = 1.02  # chains that swap states may come back to a few of them in the same order
_MAX_SERIES = 8
_MIN_CHAINS, _SIGMAS = 8, 6.0
_LEAST_VALUES = 8  # draws that take fewer values repeat themselves by chance
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def series_of(groups: Groups) -> list[np.ndarray]:
    """A few real series (chain, draw) that tell the draws apart."""
    stats, posterior = groups["sample_stats"], groups.get("posterior", xr.Dataset())
    variables = [stats.variables[key] for key in ("lp", "phase") if key in stats]
    variables += [posterior.variables[key] for key in sorted(posterior, key=str)[:_MAX_SERIES]]
    shape = stats["phase"].shape
    firsts = (x[dict.fromkeys(x.dims[2:], 0)].values for x in variables if x.size and x.ndim > 1)
    return [np.asarray(x, float) for x in firsts if x.shape == shape]


def _mixed(key: np.ndarray, further: np.ndarray) -> np.ndarray:
    return (key ^ (key >> np.uint64(29))) * _MIXER + further


def moves_of(series: list[np.ndarray]) -> np.ndarray:
    """A hash of every three different draws in a row, which no chain makes twice by chance.

    Single draws do recur: after a rejection, from a common start, or by resampling.
    """
    keys: np.ndarray = np.zeros(series[0].shape, np.uint64)
    for values in series:
        keys = _mixed(keys, values.view(np.uint64))
    if len(np.unique(keys[:, :: 1 + keys.shape[1] // 256])) < _LEAST_VALUES:
        return np.zeros(0, np.uint64)
    chains, draws = np.nonzero(np.diff(keys, axis=1, prepend=~keys[:, :1]))
    keys = keys[chains, draws]
    is_move = (chains[2:] == chains[:-2]) & (keys[2:] != keys[:-2])
    return _mixed(_mixed(keys[:-2], keys[1:-1]), keys[2:])[is_move]


def redundancy(series: list[np.ndarray]) -> float:
    """How many times a typical draw is held, which is the factor on the variance of a mean."""
    counts = np.unique(moves_of(series), return_counts=True)[1]
    factor = int(counts @ counts) / max(int(counts.sum()), 1)
    return factor if factor > MAX_REDUNDANCY else 1.0


@np.errstate(all="ignore")
def _runs_across(values: np.ndarray) -> bool:
    """Whether neighbouring chains move together, and lie closer than a chain's own draws do."""
    steps = np.diff(values, axis=1)
    # Chains that all settle from one start move together too, so the common step is taken off.
    signs = np.nan_to_num(np.sign(steps - np.median(steps, axis=0)))
    together = signs[1:] * signs[:-1]
    across = np.diff(values, axis=0)
    is_copy = ~across.any(axis=1)  # left to `redundancy`
    return bool(
        together[~is_copy].sum() > _SIGMAS * np.sqrt(abs(together).sum())
        and abs(across[~is_copy]).mean() < abs(steps).mean()
    )


def check_axes(name: str, series: Iterable[np.ndarray], remedy: str) -> None:
    """Refuse series (chain, draw) whose Markov chains run along the first axis."""
    for values in series:
        num_chains, num_draws = values.shape
        if num_chains >= _MIN_CHAINS and num_draws > 1 and _runs_across(values):
            raise ValueError(
                f"{name} holds {num_chains} chains of {num_draws} draws, but each chain is close "
                "to the one before it, so the axes (chain, draw) seem swapped and the errors "
                f"would be too small; {remedy}."
            )
