"""What `integrate` returns."""

from dataclasses import dataclass

from thimble_blackjax._core.types import InferenceData
from thimble_blackjax.measure.integral.reading import INTEGRAL, INTEGRAL_OF, LOG_INTEGRAL
from thimble_blackjax.results.container import HoldsRun, description_of
from thimble_blackjax.results.estimate import Estimate, Estimates, estimate


@dataclass(frozen=True, eq=False, repr=False)
class Integral(HoldsRun):
    """The integral of ``exp(-action)``. It prints as a table.

    Attributes
    ----------
    value, error
        The integral, and its standard errors: ``error.real`` of ``value.real``, and so on.
    log_value, log_error
        The same for its logarithm, which stays finite where ``value`` overflows. The error is
        infinite if the integral is compatible with zero.
    observables
        For each observable, the `Estimate` of the integral of it times the weight.
    run
        The draws, as `sample` returns them. `estimate` finds all of the above in them again.
    """

    value: complex
    error: complex
    log_value: complex
    log_error: complex
    observables: dict[str, Estimate]
    run: InferenceData
    _table: Estimates

    @classmethod
    def of(cls, run: InferenceData) -> "Integral":
        entries = estimate(run)
        whole, log = entries[INTEGRAL], entries[LOG_INTEGRAL]
        names = description_of(run)["observables"]
        observables = {name: entries[INTEGRAL_OF + name] for name in names}
        shown = (INTEGRAL, LOG_INTEGRAL, *(INTEGRAL_OF + name for name in names))
        table = entries._only(shown)
        return cls(whole.value, whole.error, log.value, log.error, observables, run, table)

    def __repr__(self) -> str:
        return repr(self._table)

    def _repr_html_(self) -> str:
        return self._table._repr_html_()
