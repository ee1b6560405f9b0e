"""Every code block of the manual runs.

A `python` block runs here, after those above it on its page. An `sh` block's lines run here too,
except for the README's two, which .ci/run takes from it. A `py` block is a cluster's program and a
`bash` block its script; both run under a stand-in for `srun`. A `text` block is printed output.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import thimble_blackjax as tb
from thimble_blackjax.cli import main, runtime

pytestmark = pytest.mark.docs

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# It starts one task on this machine, with the variables that SLURM gives a task.
SRUN = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
SLURM_STEP_NODELIST=localhost SLURM_NTASKS=1 SLURM_PROCID=0 SLURM_LOCALID=0 exec "$@"
"""


def blocks(page, language):
    """The page's fenced blocks, padded so that a traceback gives the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    fences = re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, fence.start(1)) + fence[1] for fence in fences]


def commands(page):
    return [
        command.strip() for command in re.split(r"\n|&&", "\n".join(blocks(page, "sh"))) if command
    ]


def with_blocks(language):
    pages = [
        page for page in PAGES if blocks(page, language) and (page, language) != (README, "sh")
    ]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "prepare", lambda arguments: None)  # it sets a compilation cache


@pytest.fixture
def srun(tmp_path, monkeypatch):
    (tmp_path / "srun").write_text(SRUN)
    (tmp_path / "srun").chmod(0o755)
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    folders = tmp_path, Path(sys.executable).parent, os.environ["PATH"]
    monkeypatch.setenv("PATH", os.pathsep.join(map(str, folders)))
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("JAX_COORDINATOR_PORT", str(port))
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", f"127.0.0.1:{port}")


def test_no_block_is_left_out():
    for page in PAGES:
        fences = re.findall(r"^( *```.*)$", page.read_text(encoding="utf-8"), re.MULTILINE)
        assert set(fences[::2]) <= {"```python", "```sh", "```py", "```bash", "```text"}, page.name


@pytest.mark.filterwarnings("error::thimble_blackjax.SamplingWarning")
@with_blocks("python")
def test_python_blocks_run(page):
    namespace = {"__name__": "__main__"}
    # A reader starts in float32, so a page that needs float64 must say so.
    jax.config.update("jax_enable_x64", False)
    try:
        with plt.rc_context():
            for block in blocks(page, "python"):
                exec(compile(block, str(page), "exec"), namespace)
    finally:
        jax.config.update("jax_enable_x64", True)
        plt.close("all")


@with_blocks("sh")
def test_shell_blocks_run(page, capsys):
    for command in commands(page):
        if command.startswith("thimble "):  # in this process, which has compiled much already
            assert main(shlex.split(command, comments=True)[1:]) == 0, command
            expected = "edges" if command.startswith("thimble graph") else "average_phase"
            assert expected in capsys.readouterr().out, command
        elif command not in commands(README):
            assert "pip" not in command
            subprocess.run(command, shell=True, check=True)


@with_blocks("py")
def test_the_program_for_a_cluster_runs(page, srun):
    (program,) = blocks(page, "py")
    subprocess.run(["srun", sys.executable, "-c", program], check=True, timeout=300)
    assert tb.load("run.nc").sample_stats.sizes["chain"] == 32


@with_blocks("bash")
def test_the_script_for_a_cluster_runs(page, srun):
    (script,) = blocks(page, "bash")
    assert script.lstrip() == Path("examples/slurm.sh").read_text()
    subprocess.run(["bash", "examples/slurm.sh"], check=True, timeout=300)
    assert Path("condensate.csv").read_text().count("condensate") == 4


def test_api_page_lists_every_public_name():
    text = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "models.md"))
    listed = set(re.findall(r"^::: .*\.(\w+)$", text, re.MULTILINE))
    public = {
        name
        for part in (tb, tb.contours, tb.domains, tb.linalg, tb.models, tb.plots)
        for name in part.__all__
    }
    assert public - listed == {"contours", "domains", "linalg", "models", "plots", "SHIPPED"}
