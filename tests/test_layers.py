"""Imports run one way, and the words by which things are named and stored each have one home."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import thimble_blackjax as tb
from thimble_blackjax.storage import flat_view
from thimble_blackjax.warmup import presets

PACKAGE = tb.__name__
ROOT = Path(tb.__file__).parent

# From the bottom up. A part may import itself and the parts before it.
ORDER = """
    _core stats linalg domains tracing geometry model contours mcmc samplers warmup measure results
    storage compose run plots models cli __main__
""".split()  # noqa: SIM905

# thin_fields has an "auto" of its own, and "real" beside "imag" is a part of a complex number.
UNRELATED = re.compile(r"\bthin(_fields)?\b|'imag'|^part == ")

SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted(ROOT.rglob("*.py"))
    if path != ROOT / "__init__.py"  # it is the public surface, and loads the rest on first use
}


def imports(tree):
    """The package's modules that any statement in ``tree`` imports, however deeply it is nested."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "write imports in full, so that they can be followed"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            package, _, rest = name.partition(".")
            if package == PACKAGE:
                # A public name leads to the module that it is loaded from.
                module = rest if rest in SOURCES else tb._HOMES.get(rest, rest.rpartition(".")[0])
                found.add(module)
    return found & SOURCES.keys()


GRAPH = {module: imports(tree) for module, tree in SOURCES.items()}


def part(module):
    return module.partition(".")[0]


def upward_imports(graph):
    return [
        f"{module} imports {other}"
        for module, others in graph.items()
        for other in sorted(others)
        if ORDER.index(part(other)) > ORDER.index(part(module))
    ]


def strings(tree):
    return {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}


def compared_strings(tree):
    """The strings in comparisons, except with a variable known to be about something else."""
    tests = (node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.MatchValue))
    return set().union(
        *(strings(test) for test in tests if not UNRELATED.search(ast.unparse(test)))
    )


def users(words, read):
    """The modules that have any of ``words``."""
    return {module for module, tree in SOURCES.items() if read(tree) & words}


def test_every_part_has_one_place():
    assert sorted(ORDER) == sorted(set(map(part, SOURCES)))


def test_imports_run_downwards():
    assert not upward_imports(GRAPH)


def test_modules_have_no_cycle():
    graphlib.TopologicalSorter(GRAPH).prepare()


@pytest.mark.parametrize(
    "source",
    [
        "import thimble_blackjax.run.sample",
        "def f():\n    from thimble_blackjax.run import sample",
        "if TYPE_CHECKING:\n    from thimble_blackjax.run.sample import make_job",
        "from thimble_blackjax import sample",
    ],
)
def test_an_upward_import_is_seen(source):
    graph = GRAPH | {"tracing.flat": imports(ast.parse(source))}
    assert "tracing.flat imports run.sample" in upward_imports(graph)
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_only_the_flat_view_knows_the_released_keys():
    # A key that also names a field or an argument, such as "shift", is an ordinary word elsewhere.
    keys = {key for names in flat_view._KEYS.values() for name, key in names.items() if key != name}
    keys = keys - set(inspect.signature(tb.sample).parameters)
    assert {"plane_step_size", "trained_contour"} <= keys
    assert users(keys, strings) == {"storage.flat_view"}


def test_only_presets_compares_with_the_names_of_methods_and_planes():
    names = {*presets.METHODS, *presets.PLANES}
    assert compared_strings(ast.parse("method in ('paper', 'local')")) & names
    assert users(names, compared_strings) <= {"warmup.presets"}


def test_only_the_space_reads_a_models_period():
    def read(tree):
        nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        return {".".join(ast.unparse(node).split(".")[-2:]) for node in nodes}

    # A fingerprint holds it, and the released `Contour.wrap` takes it.
    assert users({"model.period", "flat.period"}, read) == {"model.signature", "contours.base"}


def test_runs_and_results_know_the_integral_only_as_a_measurement():
    outside = {
        module
        for module, others in GRAPH.items()
        if any(other.startswith(("measure.integral", "stats.bridge")) for other in others)
        and part(module) in ("run", "results", "samplers", "warmup")
    }
    assert outside == {"run.integrate", "run.scan", "results.integral"}


def test_warm_up_does_not_wait_for_xarray_and_reading_needs_no_sampler():
    code = (
        "import sys, thimble_blackjax as tb; tb.load, tb.estimate, tb.diagnose\n"
        "assert 'blackjax' not in sys.modules\n"
        "tb.sample, tb.integrate; assert 'xarray' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
