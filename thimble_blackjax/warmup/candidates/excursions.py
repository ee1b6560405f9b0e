"""Leaving the trajectories to the plane, where a trained contour has hardly changed the modulus.

On a large lattice each site moves little. The phase gains from that at first order, the modulus
changes at second, and yet a step through the layers costs several of the action's gradients.
"""

import numpy as np

from thimble_blackjax.contours import Plane
from thimble_blackjax.samplers.excursions import Excursion
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.pilot import summary
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import evaluate
from thimble_blackjax.warmup.search import Best
from thimble_blackjax.warmup.task import Task

_LEAST_RATIO = 1.5  # of a step's work on the contour, over that on the plane
_MAX_SCATTER = 0.4  # of the log-ratio of the moduli; then three excursions in four are accepted
_LENGTH = 2.0  # of their trajectories, in tuned lengths
_MAX_TRAJECTORIES = 4


def try_excursions(task: Task, best: Best) -> Best:
    """With excursions in place of the trajectories, if they save more than they compile."""
    model, pilot, chains, plane = task.model, best.pilot, best.chains, best.plane_chains
    if chains is None or plane is None or not isinstance(plane.contour, Plane):
        return best
    if plane.heating is not None or plane.modes is not None:
        return best
    ratio = score.step_work(model, pilot.contour) / score.step_work(model, plane.contour)
    if ratio < _LEAST_RATIO or pilot.work_left * (1 - 1 / ratio) < score.compile_work(model):
        return best
    there, here = (evaluate(model, x.contour, pilot.positions).action.real for x in (plane, chains))
    if not np.std(there - here) < _MAX_SCATTER:
        return best
    look, hmc = summary.glance(chains, pilot.notes, task.errors), plane.freeze()
    length = _LENGTH * hmc.num_integration_steps
    sampler = HMC(hmc.step_size, hmc.inverse_mass_matrix, length)
    moves = (*chains.moves, Excursion(plane.contour, sampler, _num_trajectories(plane)))
    assert look.hmc is not None
    look = look._replace(hmc=look.hmc.with_moves(moves), log_gain=pilot.log_gain)
    return best._replace(pilot=look)


@np.errstate(all="ignore")
def _num_trajectories(chains: PilotChains) -> np.int64:
    """The best number grows as the root of the slowest observable's autocorrelation time."""
    draws = chains.run(summary.GLANCE_DRAWS)
    series = np.concatenate([draws.action[..., None], *summary.observables_at(chains, draws)], 2)
    times = 4 * series.var(axis=(0, 1)) / np.mean(abs(np.diff(series, axis=1)) ** 2, axis=(0, 1))
    return np.int64(
        np.clip(np.round(np.sqrt(np.nan_to_num(times).max() / 4)), 1, _MAX_TRAJECTORIES)
    )
