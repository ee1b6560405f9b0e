"""The kinds of measurement that a run may hold."""

from thimble_blackjax.measure.batches import Arrays, observables_in
from thimble_blackjax.measure.integral.reading import IntegralReading
from thimble_blackjax.measure.reading import Reading

READINGS: tuple[Reading, ...] = (IntegralReading(),)

KEYS = tuple(key for reading in READINGS for key in reading.keys)
BY_MODULUS = tuple(key for reading in READINGS for key in reading.by_modulus)
LOGS = tuple(name for reading in READINGS for name in reading.logs)


def readings_of(records: Arrays) -> list[Reading]:
    return [reading for reading in READINGS if any(key in records for key in reading.keys)]


def rows_of(records: Arrays) -> dict[str, tuple[Reading, str | None]]:
    """For each row that a run's measurements add: its reading, and the observable in it."""
    return {
        name: (reading, observable)
        for reading in readings_of(records)
        for name, observable in reading.names(observables_in(records)).items()
    }
