"""What a measurement makes of a run's records. It needs no sampler, so a file opens quickly."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.findings import Finding
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.batches import Rows
from thimble_blackjax.stats.ratio import Ratio


class Entry(NamedTuple):
    """What becomes an `Estimate`."""

    ratio: Ratio
    exact: np.ndarray | list[float] | None = None  # as pairs of real numbers
    resolved: bool = True


class Reading:
    """The estimates, findings and needs of one kind of measurement. `readings` lists them all."""

    keys: tuple[str, ...]  # that it adds to each record, and by which a run is known to have it
    by_modulus: tuple[str, ...] = ()  # those of them that a batch averages with |w|
    places: tuple[str, ...] = ()  # those that change only if the chain moves
    # Of its estimates: those that a plain target_error is about, in place of the observables;
    # those whose R-hat and ESS are checked; and logarithms, whose errors are relative already.
    goals: tuple[str, ...] = ()
    watched: tuple[str, ...] = ()
    logs: tuple[str, ...] = ()
    # If they mean something even where the average phase is zero: what `estimate` then says,
    # and a goal that can still be met.
    zero_remark = zero_goal = ""

    def names(self, observables: Iterable[str]) -> dict[str, str | None]:
        """Its estimates, each with the observable whose draws enter it, if there is one."""
        raise NotImplementedError

    def entries(self, rows: Rows, exact: Json) -> dict[str, Entry]:
        raise NotImplementedError

    def residuals(self, rows: Rows, name: str, weighted: np.ndarray) -> np.ndarray:
        """A series whose mean is an estimate's error, given w times its observable, or w."""
        raise NotImplementedError

    def shortfalls(self, rows: Rows, phase_ess: float) -> list[float]:
        """How many times these draws it needs, for each of its reasons, to trust its errors."""
        raise NotImplementedError

    def findings(self, rows: Rows, report: Json) -> Iterator[Finding]:
        """Those of one run, given its warm-up's report."""
        raise NotImplementedError
