"""Every public function and class has an example in its docstring, and the example runs."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import thimble_blackjax as tb

pytestmark = pytest.mark.docs

DOCSTRINGS = {
    f"{module.__name__}.{name}".partition(".")[2]: inspect.cleandoc(value.__doc__ or "")
    for module in (tb, tb.contours, tb.linalg, tb.plots, tb.models)
    for name in module.__all__
    if callable(value := getattr(module, name))
}
NEEDS_A_CLUSTER = {"initialize_distributed"}


@pytest.mark.filterwarnings("ignore::thimble_blackjax.SamplingWarning")  # the runs are short
@pytest.mark.parametrize("name", DOCSTRINGS)
def test_the_example_runs(name, tmp_path, monkeypatch):
    assert "\nExamples\n--------\n" in DOCSTRINGS[name], f"{name} has no Examples section"
    monkeypatch.chdir(tmp_path)
    names = {"tb": tb, "jax": jax, "jnp": jnp, "np": np, "__name__": "__main__"}
    test = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], names, name, None, 0)
    live = [example for example in test.examples if not example.options.get(doctest.SKIP)]
    assert test.examples if name in NEEDS_A_CLUSTER else live
    try:
        with jax.enable_x64(False):  # as in a new session
            assert not doctest.DocTestRunner().run(test).failed
    finally:
        plt.close("all")


def test_the_manual_shows_each_example_as_code():
    griffe = pytest.importorskip("griffe")
    extension = runpy.run_path(Path(__file__).parents[1] / "docs" / "docstrings.py")
    for name, text in DOCSTRINGS.items():
        function = griffe.Function(name, docstring=griffe.Docstring(text))
        extension["DefinitionLists"]().on_instance(obj=function)
        blocks = re.findall(r"^```pycon\n(.*?)\n```$", function.docstring.value, re.S | re.M)
        assert blocks == text.partition("Examples\n--------\n")[2].split("\n\n"), name
