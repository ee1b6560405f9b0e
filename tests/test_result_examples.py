"""The examples in the docstrings of the functions that store and tabulate results."""

import doctest

import pytest

import thimble_blackjax as tb


@pytest.mark.parametrize("name", ["save", "load", "merge", "estimate", "scan", "to_csv"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(tb, name).__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
