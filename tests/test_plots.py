"""Each plot draws the right numbers on the axes it is given."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results.container import from_datasets
from thimble_blackjax.run.table import summary_row, to_dataset

# The weight (1 + z²) e^(-z²/2) has zeros at ±i and critical points at 0 and ±1.
MODEL = tb.Model(lambda z: z**2 / 2 - jnp.log(1 + z**2), 0.0)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_contour_marks_critical_points_and_zeros(ax):
    assert tb.plots.contour(MODEL, [0.0, 0.2], shift=0.8, span=(-3, 3), ax=ax) is ax
    drawn = lines(ax)
    np.testing.assert_allclose(np.sort(drawn["critical points"][:, 0]), [-1, 0, 1], atol=1e-4)
    np.testing.assert_allclose(np.abs(drawn["zeros"]) - [0, 1], 0, atol=1e-4)
    np.testing.assert_allclose(drawn["T = 0"][:, 1], 0.8)
    # By Cauchy's theorem the drawn curve has the real line's integral, 2 sqrt(2 pi).
    ax.clear()
    z = lines(tb.plots.contour(MODEL, 0.2, shift=0.3, ax=ax))["T = 0.2"] @ [1, 1j]
    assert np.ptp(z.imag) > 0.1
    integral = np.trapezoid((1 + z**2) * np.exp(-(z**2) / 2), z)
    assert integral == pytest.approx(2 * np.sqrt(2 * np.pi), rel=1e-3)


def test_action_rises_with_flow_time(ax):
    drawn = lines(tb.plots.action_slice(MODEL, [0.0, 0.3], shift=0.0, span=(-3, 3), ax=ax))
    x, action = drawn["T = 0.3"].T
    rise = action - (x**2 / 2 - np.log(1 + x**2))
    assert rise.min() > -1e-9 and rise.max() > 1
    x, action = drawn["T = 0"].T
    np.testing.assert_allclose(action, x**2 / 2 - np.log(1 + x**2), atol=1e-12)


def test_phase_histogram(ax):
    records = gaussian_records(k=0.5)
    bars = tb.plots.phase(as_run(records | {"phase": records["phase"] + 1}), ax=ax).patches
    mean = sum(bar.get_center()[0] * bar.get_height() * bar.get_width() for bar in bars)
    assert mean == pytest.approx(1 + records["phase"].mean(), abs=0.02)


def test_thimble_occupancy(ax):
    actions = np.where(np.arange(400) < [[400], [300], [200], [400]], 1.0, 3 + 2j)
    tb.plots.thimbles(as_run(gaussian_records() | {"critical_action": actions}), ax=ax)
    assert [bar.get_height() for bar in ax.containers[0]] == [1, 0.75, 0.5, 1]


def test_proposals_leave_out_failed_transitions(ax):
    records = gaussian_records()
    proposal = records["field"] + 10
    proposal[0] = np.nan
    tb.plots.proposals(as_run(records | {"proposal": proposal}), ax=ax)
    assert sum(bar.get_height() for bar in ax.containers[0]) == 1600
    assert ax.patches[0].get_xy()[1:-1:2, 1].sum() == 1200


def test_ladder_leaves_out_padding(ax):
    records = gaussian_records() | {"rung_acceptance": np.tile([0.5, 0.75, 0.0], (4, 400, 1))}
    run = as_run(records, tuning={"ladder": np.array([0.5, 0.0, 0.0]), "num_rungs": np.array(2)})
    assert lines(tb.plots.ladder(run, ax=ax))["each rung"].tolist() == [[0.5, 0.5], [0, 0.75]]


def test_scan_against_exact(ax):
    runs = [as_run(gaussian_records(k=k), stop_reason="num_draws") for k in (1.0, 6.0)]
    scan = to_dataset({r"$\k$": [1.0, 6.0]}, [summary_row(run, None) for run in runs])
    assert tb.plots.against_exact(scan, "x", part="imag", ax=ax) is ax
    tb.plots.against_exact([1.0], value=[2.0], error=[0.1], exact=lambda k: -k, ax=ax)
    first, second = (series[0].get_ydata() for series in ax.figure.axes[1].containers)
    assert list(first) == [tb.estimate(runs[0])["x"].value.imag + 1]
    assert list(second) == [3.0]
    assert lines(ax)["estimate, undetermined"][:, 0].tolist() == [6.0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: tb.plots.thimbles(run), "no thimble labels"),
        (lambda run: tb.plots.ladder(run), "no ladder"),
        (lambda run: tb.plots.contour(MODEL, -1.0), "flow_time"),
        (lambda run: tb.plots.contour(MODEL, 0.1, direction=[1, 2]), "direction"),
        (lambda run: tb.plots.against_exact([1, 2], value=[1], error=[1]), "each point"),
        (lambda run: tb.plots.contour(MODEL), "flow_time or contour"),
        (lambda run: tb.plots.contour(MODEL, tb.contours.Plane(0.1)), "as contour="),
        (lambda run: tb.plots.contour(MODEL, contour=[]), "contour is empty"),
        (lambda run: tb.plots.action_slice(MODEL, contour=0.3), "contour must be"),
        (lambda run: tb.plots.training(run), "trained no contour"),
        (lambda run: tb.plots.training(xr.Dataset()), "log_gain"),
        (lambda run: tb.plots.training((tb.contours.Plane(), xr.Dataset())), "second result"),
        (lambda run: tb.plots.training([]), "phase above 0"),
        (lambda run: tb.plots.phase_against_volume([run]), "runs must map"),
        (lambda run: tb.plots.phase_against_volume(run), "runs must map"),
        (lambda run: tb.plots.phase_against_volume({"a": run}), "must be a list"),
        (lambda run: tb.plots.phase_against_volume({"a": [1.0]}), "must be a list"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(as_run(gaussian_records()))


def bump(x):
    return x + 0.5j * jnp.exp(-(x**2))


def test_contour_draws_functions_planes_and_flows(ax):
    flow = tb.contours.Flow(0.2, tb.contours.Plane(0.3))
    given = [bump, lambda x: x - 0.2j, tb.contours.Plane(0.4), flow]
    drawn = lines(tb.plots.contour(MODEL, 0.2, contour=given, shift=0.3, span=(-3, 3), ax=ax))
    x, y = drawn["function 1"].T
    assert (x[0], x[-1]) == (-3, 3)
    np.testing.assert_allclose(y, 0.5 * np.exp(-(x**2)), atol=1e-12)
    np.testing.assert_allclose(drawn["function 2"][:, 1], -0.2)
    np.testing.assert_allclose(drawn["shift"][:, 1], 0.4)
    x, y = drawn["T = 0.2"].T
    np.testing.assert_allclose(np.interp(x, *drawn["flow"].T), y, atol=1e-3)


def test_action_on_a_contour_along_a_slice_of_several_variables(ax):
    class Lifted(tb.contours.Contour):
        label = "_$up$"

        def transform(self, position, model):
            return position + 1j * jnp.array([0.5, 1.0])

    model = tb.Model(lambda z: jnp.sum(z**2) / 2, np.array([0.0, 3.0]))
    tb.plots.action_slice(model, contour=Lifted(), direction=[1.0, 0.0], ax=ax)
    x, action = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(action, (x**2 + 9 - 1.25) / 2, atol=1e-12)
    assert [text.get_text() for text in ax.get_legend().texts] == [r" _\$up\$"]


def test_a_flow_contour_breaks_where_it_diverges(ax):
    model = tb.Model(lambda z: z**4 / 4, 0.0)  # x reaches infinity at time 1 / (2 x²)
    tb.plots.action_slice(model, contour=tb.contours.Flow(0.5), span=(-2, 2), ax=ax)
    x, action = ax.lines[0].get_xydata().T
    assert np.isnan(action[abs(x) > 1.01]).all() and np.isfinite(action[abs(x) < 0.9]).all()


HISTORY = [
    {"contour": "shift", "log_gain": 0.0, "average_phase": 0.03},
    {"contour": "shift", "log_gain": np.log(100), "average_phase": 0.12},
    {"contour": "shift + linear", "log_gain": np.log(500), "average_phase": 0.5},
    {"contour": "shift + linear", "log_gain": np.log(600), "average_phase": np.nan},
]


@pytest.mark.parametrize(
    "source",
    [
        HISTORY,
        xr.Dataset({key: ("step", [step[key] for step in HISTORY]) for key in HISTORY[0]}),
        from_datasets(as_run(gaussian_records(), report={"training": HISTORY})),
    ],
)
def test_training_infers_the_phase_below_the_noise(source, ax):
    drawn = lines(tb.plots.training(source, ax))
    np.testing.assert_allclose(drawn["shift"], [[0, 0.001], [1, 0.1]])
    np.testing.assert_allclose(drawn["shift + linear"], [[1, 0.1], [2, 0.5], [3, 0.6]])
    assert drawn["measured"].tolist() == [[0, 0.03], [1, 0.12], [2, 0.5]]
    assert ax.get_yscale() == "log" and ax.lines[0].get_color() != ax.lines[1].get_color()


def test_phase_against_volume(ax):
    def run(size, k):
        records = gaussian_records(k=k)
        del records["position"], records["field"]
        return as_run(records, layout=[["x", [2, size // 2]]])

    runs = {"$a$": [run(8, 1.0), run(16, 6.0), run(4, 0.5)], "b": [from_datasets(run(4, 6.0))]}
    assert tb.plots.phase_against_volume(runs, ax) is ax
    points, _, (bars,) = ax.containers[0]
    sizes, phases = points.get_xydata().T
    assert sizes.tolist() == [4, 8] and ax.get_yscale() == "log"
    np.testing.assert_allclose(phases, np.exp(-(np.array([0.5, 1.0]) ** 2) / 2), atol=0.04)
    error = tb.estimate(runs["$a$"][0])["average_phase"].error.real
    assert np.ptp(bars.get_segments()[1][:, 1]) == pytest.approx(2 * error, rel=0.02)
    lost = tb.estimate(runs["$a$"][1])["average_phase"]
    ((size, limit),) = ax.lines[1].get_xydata()
    assert size == 16 and 1 < (limit - abs(lost.value)) / abs(lost.error) <= 2
    assert {text.get_text() for text in ax.get_legend().texts} == {r"\$a\$", "b", "upper limit"}
