"""Graph files as other programs write them: read rightly, or refused with a way out that works."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest

from thimble_blackjax import models
from thimble_blackjax.cli import main, runtime

pytestmark = pytest.mark.filterwarnings("error:graph file")

CHAIN = np.array([[0, 1.5, 0], [1.5, 0, -0.5], [0, -0.5, 0]])
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]
TITLES = [
    "Hopping of butadiene",
    "Hopping matrix elements",
    "1,3-cyclobutadiene",
    "1,2,4,5-tetrazine",
    "2,2'-bipyridine",
    "Cyclobutadiene, hopping in eV, 2024",
    "Hopping, cyclobutadiene, eV",
    "Ring, 4 sites",
    "Bond list",
    "Square bond order",
    "4 carbon atoms",
    "2 x 2 plaquette",
    "C4H4",
    "2024-03-01",
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "graph.csv"


@pytest.fixture
def read(path):
    def read(content, **options):
        path.write_text(content, encoding="utf-8")
        return models.read_graph(path, **options)

    return read


def joined(rows, separator):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def tables():
    """A ring whose first column counts the rows as well, with every kind of site and strength."""
    for site in (lambda i: i, lambda i: i + 1, lambda i: f"C{i + 1}", "ABCD".__getitem__):
        for strengths in (None, [1, 1, 1, 1], [2, 1, 2, 1], [1.1, 0.9, 1.1, -0.9]):
            matrix, rows = np.zeros((4, 4)), []
            for index, (i, j) in enumerate(RING):
                matrix[i, j] = matrix[j, i] = strengths[index] if strengths else 1
                rows.append((site(i), site(j), *(strengths or [])[index : index + 1]))
            yield rows, matrix


@pytest.mark.parametrize("title", TITLES)
def test_a_title_changes_nothing(read, title):
    for rows, matrix in tables():
        for separator in ", ;\t":
            for header in ([], [("i", "j", "t")[: len(rows[0])]]):
                content = f"{title}\n{joined(header + rows, separator)}"
                np.testing.assert_array_equal(read(content), matrix, content)


@pytest.mark.parametrize("heading", ["#", "Bond no.", "Bond #", "N", "Kante", ""])
def test_a_column_of_row_numbers_changes_nothing(read, heading):
    for rows, matrix in tables():
        numbered = [(number, *row) for number, row in enumerate(rows, 1)]
        for names in (("from", "to", "weight"), ("Site 1", "Site 2", "t (eV)")):
            for separator in ",;\t":
                content = joined([(heading, *names[: len(rows[0])]), *numbered], separator)
                np.testing.assert_array_equal(read(content), matrix, content)


def write_table(frame):
    """As R does by default."""
    quoted = frame.map(lambda cell: f'"{cell}"' if isinstance(cell, str) else cell)
    rows = [(f'"{label + 1}"', *row) for label, *row in quoted.itertuples()]
    return joined([[f'"{name}"' for name in frame], *rows], " ")


@pytest.mark.parametrize(
    "write",
    [
        pd.DataFrame.to_csv,
        pd.DataFrame.to_string,
        write_table,
        lambda frame: frame.to_csv(sep=";", decimal=",", float_format="%.2E"),
        lambda frame: frame.to_csv(sep="\t", decimal=",", float_format="%.2E"),
    ],
)
@pytest.mark.parametrize("names", [None, ("source", "target", "weight"), ("von", "nach", "Stärke")])
def test_tables_of_pandas_and_r(read, write, names):
    if write is write_table:
        names = names or ("V1", "V2", "V3")
    for rows, matrix in tables():
        frame = pd.DataFrame(rows, columns=names and names[: len(rows[0])])
        for content in (write(frame), write(frame.set_axis([7, 2, 9, 4]))):
            np.testing.assert_array_equal(read(content), matrix, content)


@pytest.mark.parametrize(
    "content",
    [
        "0 1 {'weight': np.float64(1.5)}\n1 2 {'weight': np.float64(-0.5)}\n",
        "a,b,{'color': '#ff0000', 'weight': 1.5}\nb,c,{'weight': -0.5, 'length': 1.4}\n",
        "(0, 0) (0, 1) {'weight': 1.5}\n(0, 1) (0, 2) {'weight': -0.5}\n",
        "C10 C2 -0.5\nC2 C1 1.5\n",
        "O1,C2,1.5\nN3,C2,-0.5\n",
        "left end,middle,1.5\nmiddle,right end,-0.5\n",
        "i j t\nC1' C2' 1.5\nC2' C3' -0.5\n",
        "1 2 1,50E+00\n2 3 -5,00E-01\n",
        "t;i;j\n1,50E+00;1;2\n-5,00E-01;2;3\n",
        "from,to,t,phase\n0,1,1.5,0\n1,2,-0.5,0.0\n",
        "from,to,length,k\n0,1,1.3,1.5\n1,2,1.4,-0.5\n",
        'from,to,t,note\n0,1,1.5,"short; see p. 3"\n1,2,-0.5\n',
        "t,from,to\neV,-,-\n1.5,0,1\n-0.5,1,2\n",
        "# weight from to\n1.5 0 1\n-0.5 1 2\n",
        "Site 1 Site 2 t (eV)\n1 2 1.5\n2 3 -0.5\n",
        "Source,Target,Type,Id,Label,Weight\n1,2,Undirected,0,,1.5\n2,3,Undirected,1,,-0.5\n",
        "1 1 2 1.5\n2 2 3 -0.5\n",
        "from,to,t\n0,1,1.5\nfrom,to,t\n1,2,-0.5\n",
    ],
)
def test_other_spellings_of_one_chain(read, content):
    np.testing.assert_array_equal(read(content), CHAIN)


@pytest.mark.parametrize("labels", [range(4), range(1, 5), "ABCD"])
@pytest.mark.parametrize("level", [0, 2])
def test_a_matrix_is_never_taken_for_edges(read, labels, level):
    for matrix in (models.ring(3), np.eye(3, k=1) + np.eye(3, k=-1), models.ring(4)):
        names = list(labels)[: len(matrix)]
        frame = pd.DataFrame(matrix + level * np.eye(len(matrix)), names, names).astype(int)
        for content in (
            *(frame.to_csv(index=i, header=h) for i in (True, False) for h in (True, False)),
            frame.to_string(),
        ):
            with pytest.raises(ValueError, match="looks like a matrix"):
                read(content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("from,to,t,phase\n0,1,1,0.3\n1,2,1,0\n", "'phase' holds phases"),
        ("from,to,theta\n0,1,0.3\n1,2,0.3\n", "'theta' holds phases"),
        ("von,nach,Phase\n0,1,0.3\n1,2,0.3\n", "'Phase' holds phases"),
        ("i j t_re t_im\n0 1 1 0.3\n1 2 1 0\n", "'t_im' holds phases"),
        ("i j t A (rad)\n0 1 1 pi/2\n1 2 1 0\n", "holds phases"),
        ("# i j flux\n0 1 0.3\n1 2 0.3\n", "'flux' holds phases"),
        ("0 1 {'weight': 1, 'phi': 0.3}\n", "'phi' holds phases"),
        ("0 1 1 0.3\n1 2 1 0.3\n2 0 1 0.3\n", "If one is a phase"),
        ("0 1 (1+0.3j)\n1 2 (1+0j)\n", "complex hopping"),
        ("0 1 {'weight': np.complex128(1j)}\n", "complex hopping"),
        ("i,j,weight,hopping\n0,1,1,2\n", "may be 'weight' or 'hopping'"),
        ("C1 C2\nC2 3\nC1 C4\n", "'3' is not a site's name"),
        ("C1 C2\nc2 C3\n", "one site or two"),
        ("C1,C2\nC2,C3,1.5\nC3,C4,1.5\n", "unlike line 1"),
        ("C1,C2,1\nC2,NA,1\n", "'NA' is not a site's name"),
        ("0 l\n1 2\n2 3\n", "'l' is not a site's number"),
        ("0,one,1.5\n1,2,1.5\n", "'one' is not a site's number"),
        ("#DIV/0!,1\n1,2\n", "'#DIV/0!' is not a site's number"),
        ("from,to\nzero,1\n1,2\n", "'zero' is not a site's number"),
        ("0 1\n1 2\nthe end\n", "'the' is not a site's number"),
        ("0 1 {'weight': 2}\n1 2 {}\n", "too few fields"),
        ("from,to,t\n1,2,1,1\n2,3,0,9\n", "too many fields"),
        ("".join(f"s{i} s{i + 1}\n" for i in range(1024)), "limit of 1024 sites"),
    ],
    ids=lambda text: text[:30],
)
def test_a_refusal_names_its_cause(read, content, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "right"),
    [
        ("0,1\n0,1\n1,2\n2,3\n3,0\n", {"header": True}, models.ring(4)),
        ("0,1,2\n0,1,1.5\n1,2,-0.5\n", {"header": True}, CHAIN),
        ("0,1,2\n1,2,1.5\n2,3,-0.5\n", {"header": True}, CHAIN),
        ("4 4\n0 1\n1 2\n2 3\n3 0\n", {"header": True}, models.ring(4)),
        ("3 2\n0 1\n1 2\n", {"header": False}, np.eye(4, k=1) + np.eye(4, k=-1)),
        ("P R\nA B\nB C\nC A\n", {"header": True}, models.ring(3)),
        ("P R\nA B\n", {"header": False}, np.kron(np.eye(2), models.ring(2))),
        ("from to\n1 0 1\n2 1 2\n3 2 3\n4 3 0\n", {"columns": "2,3"}, models.ring(4)),
        ("0,1,2\n1,2,3\n2,3,4\n3,4,1\n", {"columns": "2,3"}, models.ring(4)),
        ("i,j,length\n0,1,1.5\n1,2,-0.5\n", {"columns": "1,2,3"}, CHAIN),
        ("i,j,t,phase\n0,1,1.5,1\n1,2,-0.5,1\n", {"columns": "1,2,3"}, CHAIN),
        ("i,j,t,A\n0,1,1.5,0.3\n1,2,-0.5,0.3\n", {"columns": "1,2,3"}, CHAIN),
        ("i,j,year\n0,1,1999\n", {"columns": "1,2"}, models.ring(2)),
        ("i,j,kind\n0,1,double\n", {"columns": "1,2"}, models.ring(2)),
    ],
)
def test_the_way_out_of_a_refusal_or_a_warning_works(read, content, options, right):
    ((name, choice),) = options.items()
    with pytest.raises((ValueError, UserWarning), match=f'{name}="?{choice}(?!,\\d)'):
        read(content)
    np.testing.assert_array_equal(read(content, **options), right)


def test_columns_by_name_and_a_declared_header_lose_no_edge(read):
    content = "My data\nB,J,Z,A\n1,1.5,9,0\n2,-0.5,9,1\n"
    for columns in ("a, b, j", ["A", "B", "J"], (4, 1, 2), np.array([4, 1, 2])):
        for header in ("auto", True):
            np.testing.assert_array_equal(read(content, columns=columns, header=header), CHAIN)
    with pytest.raises(ValueError, match="columns has 'k'.*'B, J, Z, A'"):
        read(content, columns="a,b,k")
    np.testing.assert_array_equal(read("0,1\n1,2\n2,3\n"), np.eye(4, k=1) + np.eye(4, k=-1))


@pytest.mark.parametrize("columns", [(0, 1), [1], "1,2,3,4", 3, None, [1.5, 2], [1, 1], [1, 9]])
def test_bad_columns_are_refused(read, columns):
    with pytest.raises(ValueError, match="columns|too few fields"):
        read("0 1 1.5\n", columns=columns)


def test_the_options_need_a_file_and_a_truth_value(read):
    with pytest.raises(ValueError, match="header must be"):
        read("0 1\n", header=0)
    with pytest.raises(ValueError, match="columns must be .* unless hopping is a file"):
        models.hubbard("ring:4", columns="1,2")


def test_a_pickled_model_does_not_need_its_file(path):
    path.write_text("0 1 0.5\n")
    model = models.hubbard(path, 1, 1, 0.5, 2)
    stored = pickle.dumps(model)
    path.unlink()
    assert pickle.loads(stored).exact["charge"] == model.exact["charge"]


def test_the_command_shows_what_was_read(path, capsys, monkeypatch):
    monkeypatch.setattr(runtime, "_use_cache", lambda enabled: None)
    path.write_text("0,1,2\n7,1,2\n")
    assert main(["graph", str(path), "--columns", "2,3", "--header", "true"]) == 0
    assert "2 sites (1, 2) and 1 edge, from lines 2 to 2" in capsys.readouterr().out

    flags = "--columns 2,3 --header true --u 1 --beta 1 --n-time 2 --flow-time 0 --plane real"
    flags += " --num-draws 20 --quiet --json"
    assert main(["run", "hubbard", "--hopping", str(path), *flags.split()]) == 0
    report = json.loads(capsys.readouterr().out)
    assert [(each["num_sites"], each["num_edges"]) for each in report["graphs"]] == [(2, 1)]
    assert report["parameters"]["columns"] == "2,3"

    path.write_text("4 4\n0 1\n1 2\n2 3\n3 0\n")
    assert main(["graph", str(path)]) == 2
    assert "pass --header true to skip it" in capsys.readouterr().err
