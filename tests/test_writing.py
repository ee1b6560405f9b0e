"""Every file is written in one step, by one function."""

import ast
import errno
import os
from pathlib import Path

import pytest
import xarray as xr
from test_layers import SOURCES

import thimble_blackjax as tb
from thimble_blackjax._core.files import write_file

CONTOUR = Path(__file__).parent / "data" / "contour1-link.json"
WRITERS = {"write_text", "write_bytes", "tofile", "savefig", "savetxt", "savez", "savez_compressed"}
WRITERS |= {"copyfile", "copy2", "NamedTemporaryFile", "mkstemp", "fdopen"}
# These return the content unless they are given a destination, which in our code is a stream.
EXPORTERS = {"to_netcdf", "to_csv", "to_json", "to_zarr", "np.save", "json.dump", "pickle.dump"}
HARMLESS = (
    "os.open(os.devnull",
    "np.save(stream",
    "h5py.File(stream",
    "super().to_netcdf(",
    "to_csv(table)",
)


def bare_writes(tree):
    found = []
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        whole, text = ast.unparse(call.func), ast.unparse(call)
        name = whole.rpartition(".")[2]
        given = [*call.args, *(word.value for word in call.keywords if word.arg != "engine")]
        modes = [str(x.value) for one in given for x in ast.walk(one) if type(x) is ast.Constant]
        opens = name in ("open", "File") and (
            "os.O_" in text or any(set(m) <= set("rwxabt+") and set(m) & set("wxa+") for m in modes)
        )
        exports = given and EXPORTERS & {name, whole}
        if (opens or exports or name in WRITERS) and not text.startswith(HARMLESS):
            found.append(text)
    return found


def test_only_one_module_writes_files():
    found = {module for module, tree in SOURCES.items() if bare_writes(tree)}
    assert found == {"_core.files", "storage.lock"}  # a lock's file has no content


@pytest.mark.parametrize(
    "source",
    [
        "open(path, 'w' if overwrite else 'x')",
        "path.open(mode='ab')",
        "(folder / name).write_text(text)",
        "tree.to_netcdf(path, engine='h5netcdf')",
        "np.save(path, array)",
    ],
)
def test_a_bare_write_is_seen(source):
    assert bare_writes(ast.parse(source))


def write_contour(path, **options):
    tb.contours.Trained.load(CONTOUR).save(path, **options)


def write_table(path, **options):
    tb.to_csv(
        xr.Dataset({"value_re": ("observable", [1.0])}, {"observable": ["é"]}), path, **options
    )


@pytest.mark.parametrize("write", [write_contour, write_table])
def test_a_full_disk_keeps_the_old_file(write, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "old"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(path)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="old' cannot be written .No"):
        patch.setattr(os, "fsync", full)
        write(path, overwrite=True)
    assert os.listdir(tmp_path) == ["old"] and path.read_text() == "precious"
    write(path, overwrite=True)
    write(tmp_path / "new")
    assert path.read_bytes() == (tmp_path / "new").read_bytes() != b"precious"
    assert sorted(os.listdir(tmp_path)) == ["new", "old"]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path, monkeypatch):
    path = tmp_path / "file"
    monkeypatch.setattr(os, "fsync", lambda descriptor: path.write_text("theirs"))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_file(path, "ours", overwrite=False)
    assert os.listdir(tmp_path) == ["file"] and path.read_text() == "theirs"


def test_text_may_go_to_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_table(pipe, overwrite=True)
        assert reader.read().decode() == "observable,value_re\r\né,1.0\r\n"
