"""The kinds of measurement that a run may hold."""

from thimble_blackjax.measure.batches import Rows
from thimble_blackjax.measure.integral.reading import IntegralReading
from thimble_blackjax.measure.reading import Reading

READINGS: tuple[Reading, ...] = (IntegralReading(),)

KEYS = tuple(key for reading in READINGS for key in reading.keys)
BY_MODULUS = tuple(key for reading in READINGS for key in reading.by_modulus)
LOGS = tuple(name for reading in READINGS for name in reading.logs)


def readings_of(rows: Rows) -> list[Reading]:
    return [reading for reading in READINGS if any(key in rows for key in reading.keys)]
