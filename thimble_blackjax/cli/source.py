"""Find the model that a command names: a shipped one, or the ``model`` of a Python file."""

import functools
import inspect
import os
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import SHIPPED


def model_function(name: str) -> Callable[..., Model]:
    """The function from parameters to the model that ``name`` stands for."""
    if name in SHIPPED:
        return SHIPPED[name]
    if os.path.isfile(name):
        return _from_file(name)
    if name.endswith(".py") or os.path.dirname(name):
        raise FileNotFoundError(f"model file {name!r} was not found; check the path.")
    if os.path.isfile(f"{name}.py"):
        raise ValueError(f"model {name!r} is unknown; did you mean the file {name + '.py'!r}?")
    remedy = checks.suggestion(name, SHIPPED).removesuffix(".")
    raise ValueError(f"model {name!r} is unknown; {remedy}, or a .py file.")


def parameters(function: Callable[..., Model]) -> dict[str, object]:
    """The keyword arguments of ``function``, each with its default or ``Parameter.empty``."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def _from_file(path: str) -> Callable[..., Model]:
    sys.path.insert(0, str(Path(path).resolve().parent))  # as for a script: its neighbours import
    with _blaming(path):
        namespace = runpy.run_path(path)
    found = namespace.get("model")
    if isinstance(found, Model):
        return lambda: _labelled(found, path, {})
    if not callable(found):
        raise ValueError(
            f"{path!r} must define `model`; assign it a tb.Model, or a function that returns one."
        )

    @functools.wraps(found)
    def build(**values: object) -> Model:
        with _blaming(path):
            model = found(**values)
        if not isinstance(model, Model):
            raise ValueError(
                f"`model` in {path!r} returned {type(model).__name__}; return a tb.Model from it."
            )
        return _labelled(model, path, parameters(found) | values)

    return build


def _labelled(model: Model, path: str, values: dict[str, object]) -> Model:
    """Give a model without a name or parameters of its own those of the command line."""
    if model.name == "model":
        model.name = Path(path).stem
    if not model.parameters:
        plain = (int, float, complex, str)
        model.parameters = {key: value for key, value in values.items() if isinstance(value, plain)}
    return model


@contextmanager
def _blaming(path: str) -> Iterator[None]:
    """Turn whatever the user's code raises into one line that says where."""
    try:
        yield
    except Exception as error:
        # A fault in the action is the cause of the error that Model raises.
        lines = [
            frame.lineno
            for raised in (error, error.__cause__)
            for frame in traceback.extract_tb(getattr(raised, "__traceback__", None))
            if frame.filename == path
        ]
        text = (str(error).splitlines() or [""])[0]
        if isinstance(error, SyntaxError) and error.filename == path:
            lines, text = [error.lineno], error.msg
        place = f"{path!r}, line {lines[-1]}" if lines else repr(path)
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        raise ValueError(f"{place}: {kind}{text}") from error
