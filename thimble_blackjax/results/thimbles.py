"""Which thimble each draw lies on, and whether the chains move among them.

A thimble is known by the action at its critical point, so thimbles that a symmetry maps onto each
other count as one.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from thimble_blackjax._core.findings import Finding
from thimble_blackjax._core.types import Json
from thimble_blackjax.stats.ratio import reweight

_SAME_ACTION = 1e-2
_MAX_THIMBLES = 64
_MAX_R_HAT = 1.1
_MIN_SHARE = 0.02
# A thimble's share is only guessed from its action, so it counts as missed if it gets this many
# times fewer draws than the guess, out of at least this many expected.
_SHORTFALL = 30
_REMEDY = (
    'Temper over flow time (method="tempered", or tempered_transition in a loop of your own); if '
    "you do, lower flow_time, or use more rungs and draws."
)


def _is_same(actions: np.ndarray, action: complex) -> np.ndarray:
    turn = (actions.imag - action.imag + np.pi) % (2 * np.pi) - np.pi
    return np.hypot(actions.real - action.real, turn) < _SAME_ACTION


def label(critical_action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's thimble (0 is the most visited, -1 unknown) and the thimbles' actions."""
    labels = np.full(critical_action.shape, -1)
    found = np.isfinite(critical_action)
    values, inverse, counts = np.unique(
        critical_action[found].round(3), return_inverse=True, return_counts=True
    )
    owner = np.full(len(values), -1)
    actions: list[complex] = []
    while (owner < 0).any() and len(actions) < _MAX_THIMBLES:
        action = values[np.argmax(counts * (owner < 0))]
        owner[(owner < 0) & _is_same(values, action)] = len(actions)
        actions.append(action)
    visits = np.bincount(owner[owner >= 0], counts[owner >= 0], len(actions))
    order = np.argsort(-visits, kind="stable")
    labels[found] = np.append(np.argsort(order), -1)[owner][inverse]
    return labels, np.array(actions, dtype=complex)[order]


def _missed_shares(
    critical_action: np.ndarray, home: complex, census: Sequence[Sequence[float]]
) -> np.ndarray:
    """The guessed shares of the thimbles that scouts met and the chains all but did not."""
    real, imaginary, scouts = np.reshape(np.array(census, dtype=float), (-1, 3)).T
    actions = real + 1j * imaginary
    # Scouts overrate a high thimble with a wide basin, and the action a narrow one: take the less.
    weights = np.exp(np.minimum(home.real - real, 0))
    guesses = np.minimum(scouts, weights / (1 + weights[~_is_same(actions, home)].sum()))
    expected = guesses * np.isfinite(critical_action).sum()
    visits = np.array([_is_same(critical_action, action).sum() for action in actions])
    return guesses[(expected >= _SHORTFALL) & (visits * _SHORTFALL < expected)]


def thimble_findings(critical_action: np.ndarray, report: Json) -> Iterator[Finding]:
    """Chains that keep to different thimbles, or all keep away from one that matters."""
    labels, actions = label(critical_action)
    if not len(actions):
        return
    changes = sum(np.count_nonzero(np.diff(chain[chain >= 0])) for chain in labels)
    moves = f"changed thimble only {changes} times" if changes else "never changed thimble"
    missed = _missed_shares(critical_action, actions[0], report.get("thimbles") or [])
    if missed.sum() >= _MIN_SHARE:
        yield Finding(
            "trapped",
            f"The chains {moves if changes < _SHORTFALL else 'move'} and miss {len(missed)} "
            f"thimble(s) found in warm-up, with roughly {missed.sum():.0%} of the weight. "
            "R-hat cannot see this.",
            _REMEDY,
        )
        return
    known = (labels >= 0).astype(float)
    r_hat = max(reweight(labels == k, known).r_hat for k in range(min(len(actions), 4)))
    if r_hat > _MAX_R_HAT:
        yield Finding(
            "trapped",
            f"The chains {moves} and disagree on the shares of the {len(actions)} thimbles.",
            _REMEDY,
        )
