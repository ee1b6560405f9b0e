"""Files of edges, as people save them."""

import json

import numpy as np
import pytest

from thimble_blackjax import models
from thimble_blackjax.cli import main, runtime

CHAIN = np.array([[0, 1.5, 0], [1.5, 0, -0.5], [0, -0.5, 0]])


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "my graph.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return models.read_graph(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "0 1 1.5\n1 2 -0.5",
        "1,2,1.5\r\n2,3,-0.5\r\n\r\n",
        "# allyl, 3 sites\n  1\t2\t1.5  # double bond\n\n3\t2\t\N{MINUS SIGN}5e-1\n",
        'Allyl radical\n"site 1","site 2","t"\n"1","2","1.5"\n"2","3","-0.5"\n,,\n',
        "von;nach;Stärke\n1;2;1,5\n2;3;-0,5\n".encode("cp1252"),
        "i\tj\tt\n1\t2\t1,5\n2\t3\t-0,5\n".encode("utf-16"),
        "0,1,1.5\n1,2,-0.5\n".encode("utf-8-sig"),
        ",source,target,weight\n0,1,2,1.5\n1,2,3,-0.5\n",
        "weight,from,to,note\n1.5,0,1,short\n-0.5,1,2,\n",
        "0 1 1.5\n1 0 1.5\n1 2 -0.5\n2 1 -0.5\n",
        "1.0e+00 2.0e+00 1.5e+00\n2.0e+00 3.0e+00 -5.0e-01\n",
        "0 1 {'weight': 1.5}\n1 2 {'weight': -0.5}\n",
    ],
)
def test_every_spelling_gives_the_same_matrix(read, content):
    np.testing.assert_array_equal(read(content), CHAIN)


def test_strengths_are_optional_and_a_site_may_have_a_level(read):
    np.testing.assert_array_equal(read("a b\n1 2\n2 3\n3 4\n4 1\n"), models.ring(4))
    np.testing.assert_array_equal(read("0 1\n1 1 0.5\n"), [[0, 1], [1, 0.5]])


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("0 1 1\n1 0 2\n", 2, "line 1 joins 1 and 0 with another strength"),
        ("0 1\n1 2\n0 1\n", 3, "line 1 joins 0 and 1 already"),
        ("0 1 2\n1 2\n", 2, "no strength, unlike line 1"),
        ("1 2\n2 4\n", 2, "no line has site 3"),
        ("0 1\n1 1\n", 2, "to itself"),
        ("O 1\n1 2\n", 1, "'O' is not a site's number"),
        ("0 1\n1.5 2\n", 2, "'1.5' is not a site's number"),
        ("0 1\n1 99999999999\n", 2, "up to 1024 sites"),
        ("0,1,1,5\n", 1, "too many fields"),
        ("from,to,weight\n0,1,\n", 2, "too few fields"),
        ("0,1,#N/A\n", 1, "'#N/A' is not a strength"),
        ("from,to,length\n0,1,1.4\n", 1, "'length' may not be a strength"),
        ("4 3\n0 1\n1 2\n2 3\n", 1, "the numbers of sites and edges"),
        ("0 1 1\n1 0 1\n1 1 0\n", 1, "looks like a matrix"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_line(read, content, line, cause):
    with pytest.raises(ValueError, match=rf"my graph.txt', line {line}: [^\n]*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "cause"), [("from,to\n", "no edge"), (b"PK\3\4\0", "not text")]
)
def test_a_file_without_edges_is_refused(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_the_command_runs_a_graph_from_a_file(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(runtime, "_use_cache", lambda enabled: None)
    (path := tmp_path / "pair.csv").write_text("from,to,strength\n1,2,0.5\n")
    flags = "--u 1 --beta 1 --mu 0.5 --n-time 2 --num-draws 500 --quiet --json"
    assert main(["run", "hubbard", "--hopping", str(path), *flags.split()]) == 0
    charge = json.loads(capsys.readouterr().out)["estimates"]["charge"]
    exact = models.hubbard([[0, 0.5], [0.5, 0]], 1, 1, 0.5, 2).exact["charge"]
    assert abs(charge["value"][0] - exact) < 3 * charge["error"][0] < 0.02
