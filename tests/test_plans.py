"""A tuning stores itself, nested, and formats 1 and 2 become the same values."""

import inspect
from pathlib import Path

import jax
import numpy as np
import pytest

import thimble_blackjax as tb
from thimble_blackjax._core import value
from thimble_blackjax.contours import Contour, Plane
from thimble_blackjax.measure.base import Recorder
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.storage import flat_view
from thimble_blackjax.storage.draws import resume_data
from thimble_blackjax.storage.packing import pack, unpack
from thimble_blackjax.storage.plans import Plan
from thimble_blackjax.storage.runs import read_groups
from thimble_blackjax.storage.tuning import Tuning

DATA = Path(__file__).parent / "data"
SAMPLER = HMC(0.5, np.ones(2), 3.0)


@value.stored("test_between")
class Between(Contour):
    first: Contour
    second: Contour
    axes: tuple[int, ...] = value.static()


@value.stored("test_signal")
class Signal(Recorder):
    contours: tuple[Contour, ...]


def through_bytes(plan):
    return Plan.from_stored(unpack(pack(plan.to_stored())))


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(np.testing.assert_array_equal, first, second)


@pytest.mark.parametrize("path", sorted(DATA.glob("checkpoint[12]-*.nc")), ids=lambda p: p.stem)
def test_the_migration_loses_nothing(path):
    old = resume_data(read_groups(path))["plan"]
    plan = Plan.from_stored(old)
    assert_same(through_bytes(plan).tuning, plan.tuning)
    view = flat_view.flattened(plan.tuning)
    unused = {"width", "keep_start"} if old["kernel"] == "local" else set()
    for key in old["tuning"].keys() - unused:
        np.testing.assert_array_equal(view[key], old["tuning"][key], err_msg=key, strict=True)
    parameters = flat_view.to_parameters(plan.tuning, 1.0, None)
    assert parameters["kernel"] == old["kernel"]
    assert ("tuning" in parameters) == bool(plan.tuning.measurements)


# Files of format 3 hold these. A kind may gain a field with a default; any other change needs a
# migration in `Plan.from_stored`.
FIELDS = {
    "bridge": "mixture windows schedule divide log_scale stride jump_share",
    "divide": "normal offset",
    "euler_flow": "time shift flow_steps speed_limit acceleration_limit",
    "flow": "time base speed_limit tolerance",
    "guided": "step_size root num_integration_steps max_refinements",
    "heating": "inverse_temperatures num_rungs step_sizes",
    "hmc": "step_size inverse_mass_matrix num_integration_steps heating modes stretch "
    "max_refinements long_share",
    "ladder": "flow_times num_rungs step_sizes num_steps",
    "local": "step_size num_steps",
    "mixture": "centers scales inverse_scales log_shares log_volumes",
    "modes": "centers scales inverse_scales log_volumes log_shares",
    "paper": "ladder width keep_start hmc num_local_steps modes local_share",
    "parallel": "ladder width keep_start hmc",
    "plane": "shift",
    "preconditioned_flow": "base matrix durations power_limit",
    "rotated_plane": "shift rotation center angle",
    "schedule": "num_steps step_size power",
    "stretch": "directions variances",
    "tempered": "ladder width keep_start hmc num_local_steps modes local_share",
    "trained": "layers",
    "tuning": "contour sampler units zero_modes measurements",
    "windows": "centers widths period",
    "worldvolume": "min_flow_time radius potential step_size trajectory_length",
}


@pytest.mark.parametrize("name", FIELDS)
def test_stored_names_and_fields_stay(name):
    (kind,) = (kind for kind, own in value.STORED_NAMES.items() if own == name)
    inspect.signature(kind).bind(**dict.fromkeys(FIELDS[name].split()))


@pytest.fixture
def tuning():
    planes = [Plane(np.full(2, float(shift))) for shift in range(4)]
    return Tuning(Between(*planes[:2], (0, 1)), SAMPLER, measurements=(Signal(tuple(planes[2:])),))


def test_new_kinds_and_further_contours_need_no_table(tuning):
    assert_same(through_bytes(Plan(tuning, {}, {})).tuning, tuning)
    view = flat_view.flattened(tuning)
    assert {key: x[0] for key, x in view.items() if key.endswith("shift")} == {
        "contour_first_shift": 0,
        "contour_second_shift": 1,
        "test_signal_contours_0_shift": 2,
        "test_signal_contours_1_shift": 3,
    }


def test_edits_of_the_parameters_reach_old_kinds_and_new_ones(tuning):
    edits = {"plane_step_size": 0.25, "contour_second_shift": np.full(2, 7.0), "shift": np.ones(2)}
    new, old = (
        flat_view.from_parameters(flat_view.to_parameters(one, 0.0, None) | edits)
        for one in (tuning, Tuning(Plane(np.zeros(2)), SAMPLER))
    )
    assert new.sampler.step_size == old.sampler.step_size == 0.25
    assert (new.contour.first.shift[0], new.contour.second.shift[0]) == (0, 7)
    assert old.contour.shift[0] == 1


def test_a_kind_without_a_name_is_not_dropped_in_silence():
    class Nameless(Contour):
        pass

    with pytest.raises(TypeError, match="Nameless cannot be stored"):
        value.to_stored(Between(Nameless(), Plane(), ()))


@pytest.mark.parametrize("name", ["os.system", "thimble_blackjax.contours.Plane", "Plane"])
def test_a_checkpoint_with_an_unknown_kind_is_refused(name, monkeypatch, tmp_path):
    model, path = tb.Model(lambda x: x * x / 2, 0.0), tmp_path / "run.nc"
    options = {"seed": 0, "flow_time": 0, "checkpoint": path, "progress_bar": False}
    with monkeypatch.context() as patch, pytest.warns(tb.SamplingWarning):
        patch.setitem(value.STORED_NAMES, Plane, name)
        tb.sample(model, num_draws=2, **options)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="that this release does not know; upgrade"):
        tb.sample(model, num_draws=4, **options)
    assert path.read_bytes() == before and tb.load(path).sample_stats["lp"].shape == (4, 2)
