"""Each plot draws the right numbers on the axes it is given."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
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
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(as_run(gaussian_records()))
