"""What a measurement makes of a run's records. It needs no sampler, so a file opens quickly."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.findings import Finding
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.batches import Arrays
from thimble_blackjax.stats.ratio import Ratio


class Row(NamedTuple):
    """One entry of `estimate`."""

    ratio: Ratio
    exact: np.ndarray | list[float] | None = None  # as pairs of real numbers
    resolved: bool = True


class Reading:
    """The estimates, findings and needs of one kind of measurement. `readings` lists them all."""

    keys: tuple[str, ...]  # that it adds to each record, and by which a run is known to have it
    by_modulus: tuple[str, ...] = ()  # those of them that a batch averages with |w|
    places: tuple[str, ...] = ()  # those that change only if the chain moves
    # Of its rows: those that a plain target_error is about, in place of the observables; those
    # whose R-hat and ESS are checked; and logarithms, whose errors are relative ones already.
    goals: tuple[str, ...] = ()
    watched: tuple[str, ...] = ()
    logs: tuple[str, ...] = ()
    # If its rows mean something even where the average phase is zero: what `estimate` then says,
    # and a goal that can still be met.
    zero_remark = zero_goal = ""

    def names(self, observables: Iterable[str]) -> dict[str, str | None]:
        """Its rows, each with the observable whose draws enter it, if there is one."""
        raise NotImplementedError

    def rows(self, records: Arrays, exact: Json) -> dict[str, Row]:
        raise NotImplementedError

    def residuals(self, records: Arrays, name: str, weighted: np.ndarray) -> np.ndarray:
        """A series whose mean is a row's error, given w times its observable's draws, or w."""
        raise NotImplementedError

    def shortfalls(self, records: Arrays, phase_ess: float) -> list[float]:
        """How many times these draws it needs, for each of its reasons, to trust its errors."""
        raise NotImplementedError

    def findings(self, records: Arrays, report: Json) -> Iterator[Finding]:
        """Those of one run, given its warm-up's report."""
        raise NotImplementedError
