"""Checks of what a model only carries along, made before a run could fail on storing it."""

import json
import os
import re
import warnings
from collections.abc import Mapping, Set
from contextlib import suppress
from typing import Any

import numpy as np

from thimble_blackjax._core import checks
from thimble_blackjax._core.deferred import Deferred


def override(word: str) -> str:
    """The sentence that ends a refusal which rests on a numerical guess."""
    return f' If you know better, pass assume="{word}" to tb.Model.'


def as_dict(name: str, given: object) -> dict:
    try:
        return dict(given or {})  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must map names to values, got {given!r}; pass a dict.") from None


def check_exact(exact: Mapping[str, object], shapes: Mapping[str, tuple[int, ...]]) -> None:
    """Refuse a value that does not fit its observable, and warn of one that has none."""
    if isinstance(exact, Deferred):
        return
    for name, value in exact.items():
        try:
            given = np.asarray(value, complex).shape
        except (TypeError, ValueError):
            raise ValueError(
                f"exact[{name!r}] must be a number or an array of numbers, got {value!r}; pass "
                "one, or leave it out."
            ) from None
        if name not in shapes:
            remedy = checks.suggestion(name, shapes) if shapes else "leave it out."
            message = f"exact holds {name!r}, which is no observable and is not shown; {remedy}"
            warnings.warn(message, stacklevel=5)
            continue
        shape = shapes[name] or (1,) * len(given)
        axes = zip(given[::-1], shape[::-1], strict=False)
        if len(given) > len(shape) or any(ours not in (1, theirs) for ours, theirs in axes):
            raise ValueError(
                f"exact[{name!r}] has shape {given}, but that observable has shape "
                f"{shapes[name]}; pass a value for each element, with NaN for an unknown one."
            )


def plain(value: object) -> Any:
    """``value`` in JSON's types. A complex number becomes ``[re, im]``, and other objects text."""
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    with suppress(AttributeError, TypeError, NotImplementedError):
        value = value.tolist()  # type: ignore[attr-defined]
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Set):  # whose order differs between processes
        return sorted(map(plain, value), key=json.dumps)
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if value is None or isinstance(value, str | int | float):
        return value
    # An address would make the same model another one in the next process.
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _text(name: str, value: object) -> str:
    """A parameter as it is stored, for comparisons."""
    try:
        return json.dumps(plain(value))
    except RecursionError:
        raise ValueError(
            f"parameters[{name!r}] cannot be stored with a result, since it holds itself; pass "
            "numbers, text, paths, or lists and dicts of them."
        ) from None


def checked_parameters(
    parameters: Mapping[str, object], first: Mapping[str, str]
) -> dict[str, str]:
    """Each parameter as text. One that the model was ``first`` made with must be what it was."""
    texts = {name: _text(name, value) for name, value in parameters.items()}
    for name, text in texts.items():
        if text != first.get(name, text):
            raise ValueError(
                f"parameters[{name!r}] cannot change, since it only labels an action that would "
                "stay as it is; make a new model with that value."
            )
    return texts
