"""Plain data and arrays as bytes, for checkpoints and messages. Unpacking runs no code."""

import io
import json
from typing import Any

import numpy as np

_ARRAY = "\0array"


def pack(value: object) -> bytes:
    """Encode nested dicts and lists of JSON values and NumPy arrays, bit for bit."""
    arrays: list[np.ndarray] = []

    def refer(array: object) -> dict[str, int]:
        arrays.append(np.asarray(array))
        return {_ARRAY: len(arrays) - 1}

    text = np.frombuffer(json.dumps(value, default=refer).encode(), np.uint8)
    stream = io.BytesIO()
    for array in (text, *arrays):
        np.save(stream, array, allow_pickle=False)
    return stream.getvalue()


def unpack(data: bytes) -> Any:
    """The inverse of ``pack``; tuples come back as lists."""
    stream = io.BytesIO(data)
    arrays = []
    while stream.tell() < len(data):
        arrays.append(np.lib.format.read_array(stream, allow_pickle=False))
    return json.loads(
        arrays[0].tobytes(),
        object_hook=lambda entry: arrays[1 + entry[_ARRAY]] if _ARRAY in entry else entry,
    )
