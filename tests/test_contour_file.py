"""A saved contour is read as it was written, or refused with the name of what is wrong."""

import json
from pathlib import Path

import jax.numpy as jnp
import pytest

import thimble_blackjax as tb
from thimble_blackjax.contours import Trained

DATA = Path(__file__).parent / "data"
TEXTS = {name: (DATA / f"contour1-{name}.json").read_text() for name in ("gas", "link")}
WRONG = [None, "text", {}, [], [[1], 2], -1, float("nan"), [float("nan")], [10**400], [True]]


def refusal(content):
    with pytest.raises(
        ValueError, match="^path 'c' is no saved contour.*pass what save wrote"
    ) as e:
        Trained.from_json(json.dumps(content), "path 'c'")
    return str(e.value)


@pytest.mark.parametrize("name", TEXTS)
def test_every_missing_or_wrong_entry_is_named(name):
    content = json.loads(TEXTS[name])
    for entry in (content, *content["layers"]):
        for key, right in list(entry.items()):
            longer = [[*right, right[-1]], right[:-1]] if isinstance(right, list) else []
            del entry[key]
            assert repr(key) in refusal(content)
            for entry[key] in WRONG + longer:
                if key == "layers":
                    refusal(content)
                elif key == "offsets":  # they give the number of terms
                    assert "'offsets'" in refusal(content) or "'blurs'" in refusal(content)
                else:
                    assert repr(key) in refusal(content)
            entry[key] = right
    assert json.loads(Trained.from_json(json.dumps(content)).to_json()) == content


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("scale", [0.9], "1 / 'frequency'"),  # the contour would not close
        ("has_angles", False, "'has_angles' must be true"),
        ("lattice", [[30000, 30000], [0, 1]], "'lattice' must have from 1 to 32768 variables"),
        ("family", "shift", "in this order"),
        ("colour", "red", "'colour' is unknown"),
    ],
)
def test_entries_that_do_not_fit_together(key, value, message):
    content = json.loads(TEXTS["link"])
    content["layers"][0][key] = value
    assert message in refusal(content)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_byte_order_mark_is_skipped(encoding, tmp_path):
    (tmp_path / "c.json").write_text(TEXTS["link"], encoding=encoding)
    assert Trained.load(tmp_path / "c.json").to_json() == TEXTS["link"]


def test_a_contour_of_another_period_or_size():
    contour = Trained.from_json(TEXTS["link"])
    with pytest.raises(ValueError, match="the period 6.28319, but in the model it has no period"):
        contour.for_model(tb.Model(lambda x: x * x, 0.0))
    with pytest.raises(
        ValueError, match="1 variable and no lattice, but the model has 2 variables"
    ):
        contour.for_model(tb.Model(lambda x: x[0] ** 2 + 2 * x[1] ** 2, jnp.zeros(2)))
