"""The notebooks run, at reduced size, and are stored with clean outputs.

To renew the outputs: jupyter execute --inplace notebooks/*.ipynb
"""

import os
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
pytestmark = [
    pytest.mark.docs,
    pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem),
]


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def has_picture(notebook):
    return any("image/png" in output.get("data", ()) for output in outputs(notebook))


def test_runs(path, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("THIMBLE_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # the notebooks share models
        cache = tmp_path_factory.getbasetemp() / "notebook-cache"
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache))
        monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    assert has_picture(notebook)


def test_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert has_picture(notebook)
    # Progress bars, and warnings with their local paths, go to standard error.
    assert not [
        o for o in outputs(notebook) if o.output_type == "error" or o.get("name") == "stderr"
    ]
    assert path.stat().st_size < 400_000
