"""The normalising constant of a target, from the swaps that parallel tempering proposed."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

from thimble_blackjax.mcmc.parallel_tempering import ParallelInfo
from thimble_blackjax.stats import bridge
from thimble_blackjax.stats.ratio import MIN_DRAWS, mean_of


class Evidence(NamedTuple):
    """The logarithm of the target's integral, over that of the ladder's last level.

    Attributes
    ----------
    log_value, log_error
        The estimate and its standard error. The error is infinite if some gap is too wide to
        measure; ``overlaps`` shows which.
    r_hat, ess
        Split R-hat and effective sample size.
    overlaps
        For each gap, how much its two densities overlap, from 0 to 1.
    """

    log_value: float
    log_error: float
    r_hat: float
    ess: float
    overlaps: np.ndarray


def _warn_of_cuts(info: ParallelInfo) -> None:
    if np.any(info.num_nans):
        cause = f"The log-density was NaN on some rung, {np.sum(info.num_nans)} times"
    elif np.any(info.is_prior_cut):
        cause = "The likelihood is zero on part of the prior, and the ladder stops short of 0"
    else:
        return
    warnings.warn(
        f"{cause}. No replica enters that region, so the evidence is wrong if the prior has weight "
        "there. End the ladder at 0, write the family as log_prior + jnp.where(beta > 0, beta * "
        "log_likelihood, 0.0), and return -inf, not NaN, where a density vanishes.",
        RuntimeWarning,
        stacklevel=4,  # past np.errstate's wrapper
    )


@np.errstate(all="ignore")
def log_evidence(info: ParallelInfo) -> Evidence:
    """The log-evidence of a posterior, if the ladder ends on a normalised density.

    Each gap gives the ratio of its two levels' integrals by Bennett's acceptance ratio, as in
    `integrate`. The error allows for autocorrelation, and for the correlation between gaps. It
    cannot allow for a mode that no replica found, so check ``info.round_trips`` too.

    Parameters
    ----------
    info
        The infos of the steps after warm-up, on one fixed ladder, stacked along (step,) or
        (chain, step).

    Warns
    -----
    RuntimeWarning
        If a rung's density was NaN, or the likelihood cut off part of the last level.

    Examples
    --------
    >>> import blackjax
    >>> from blackjax.util import run_inference_algorithm
    >>> def family(x, beta):
    ...     tempered = jax.numpy.where(beta > 0, beta * jax.scipy.stats.norm.logpdf(2.0, x), 0.0)
    ...     return jax.scipy.stats.norm.logpdf(x) + tempered
    >>> inner = blackjax.mala.build_kernel(), blackjax.mala.init, {"step_size": 0.5}
    >>> kernel = tb.parallel_tempering(family, [1.0, 0.4, 0.0], *inner)
    >>> _, (_, info) = run_inference_algorithm(jax.random.key(0), kernel, 5000, kernel.init(1.0))
    >>> round(tb.parallel_tempering.log_evidence(info).log_value, 1)
    -2.3
    """
    logs = np.asarray(getattr(info, "log_ratios", np.empty(0)), float)
    if logs.ndim not in (3, 4) or logs.shape[-3] < MIN_DRAWS:
        raise ValueError(
            f"info must hold {MIN_DRAWS} or more steps of parallel_tempering, stacked along "
            "(step,) or (chain, step); pass the infos that run_inference_algorithm returns."
        )
    _warn_of_cuts(info)
    logs = logs.reshape(-1, *logs.shape[-3:])
    series, overlaps, is_measured = np.zeros(logs.shape[:2]), [], True
    for gap in np.moveaxis(logs, (2, 3), (0, 1)):
        if np.isnan(gap).all():  # padding
            continue
        log_scale, overlap = bridge.balance(*gap.reshape(2, -1))
        forward, reverse = special.expit([gap[0] - log_scale, log_scale - gap[1]])
        series += log_scale + np.log(forward.mean() / reverse.mean())
        series += forward / forward.mean() - reverse / reverse.mean()
        is_measured &= min(map(bridge.effective_count, (forward, reverse))) >= bridge.MIN_PASSES
        overlaps.append(overlap)
    # About its mean, so that a large constant is not taken for the scale of the rounding.
    _, error, r_hat, ess = mean_of(series - series.mean())
    log_error = float(error.real) if is_measured else math.inf
    return Evidence(float(series.mean()), log_error, float(r_hat), float(ess), np.array(overlaps))
