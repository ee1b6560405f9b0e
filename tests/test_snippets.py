"""The manual's examples work: its Python blocks run, and the command accepts its command lines."""

import re
import shlex
import shutil
from pathlib import Path
from unittest import mock

import jax
import matplotlib.pyplot as plt
import pytest

import thimble_blackjax as tb
from thimble_blackjax.cli import commands, main, runtime

pytestmark = pytest.mark.docs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHELL = "sh|bash|console"
# These pages' commands are also run to the end; the others' would take minutes.
CHEAP = [ROOT / "docs" / "index.md"]


def blocks(page, language):
    """The page's fenced blocks, padded so that a traceback gives the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    fences = re.finditer(rf"^```(?:{language})\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, fence.start(1)) + fence[1] for fence in fences]


def command_lines(page):
    """The words after `thimble` on each line of the page's shell blocks."""
    script = "\n".join(blocks(page, SHELL)).replace("\\\n", " ")
    lines = [shlex.split(line, comments=True) for line in script.splitlines()]
    return [words[words.index("thimble") + 1 :] for words in lines if "thimble" in words]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    # The command would set a compilation cache, or wait for a cluster's other processes.
    monkeypatch.setattr(runtime, "prepare", lambda arguments: None)


@pytest.fixture
def default_precision():
    """A reader starts in float32, so a page that needs float64 must say so."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@each([page for page in PAGES if blocks(page, "python")])
def test_python_blocks_run(page, default_precision):
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


@each([page for page in PAGES if command_lines(page)])
def test_command_lines_parse(page, monkeypatch):
    for words in command_lines(page):
        command = mock.Mock(return_value=None)
        monkeypatch.setattr(commands, words[0], command)
        assert main(words) == 0, shlex.join(words)
        command.assert_called_once()


@each(CHEAP)
def test_cheap_command_lines_run(page, capsys):
    assert command_lines(page)
    for words in command_lines(page):
        assert main(words) == 0, shlex.join(words)
        assert "average_phase" in capsys.readouterr().out


def test_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: .*\.(\w+)$", text, re.MULTILINE))
    public = {*tb.__all__, *tb.plots.__all__, *tb.contours.__all__, *tb.linalg.__all__}
    assert public - listed == {"contours", "linalg", "models", "plots"}
