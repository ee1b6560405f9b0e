"""Each finding fires on the fault it names, and sound runs pass."""

import json

import numpy as np
import pytest
from scipy import stats
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results import thimbles
from thimble_blackjax.stats import tails

CENSUS = [[1.0, 0.0, 0.6], [3.3, 2.0, 0.2], [3.3, -2.0, 0.2]]


def codes(records, *others, **description):
    return [f.code for f in tb.diagnose(as_run(records, **description), *others).findings]


def test_few_sound_runs_are_flagged():
    flagged = [codes(gaussian_records(seed)) for seed in range(150)]
    assert np.mean([bool(found) for found in flagged]) <= 0.03


def test_hopeless_sign_problem():
    assert all("sign_problem" in codes(gaussian_records(seed, k=6.0)) for seed in range(10))


def test_chains_that_disagree():
    records = gaussian_records()
    records["observable/x"] = records["observable/x"] + np.array([[3.0], [0], [0], [0]])
    assert "r_hat" in codes(records)


def test_chains_that_disagree_on_the_phase_alone():
    records = gaussian_records(k=0.2)
    records["phase"] = records["phase"] + np.array([[0.5], [0], [0], [0]])
    records["observable/x"] = records["observable/x2"] = np.ones((4, 400))
    assert "r_hat" in codes(records)


@pytest.mark.parametrize("draws", [1, 3, 4, 15])
def test_too_few_draws(draws):
    assert "low_ess" in codes(gaussian_records(draws=draws))


def test_chains_that_never_move():
    records = {key: np.repeat(x[:1, :1], 400, 1) for key, x in gaussian_records().items()}
    assert "stuck" in codes(records)


def test_observable_that_overflows():
    records = gaussian_records()
    records["observable/x2"][1, 7] = np.inf
    assert codes(records) == ["not_finite"]


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0])
def test_pareto_fit_matches_scipy(shape):
    excesses = np.sort(stats.genpareto.rvs(shape, size=2000, random_state=0))
    fitted = stats.genpareto.fit(excesses, floc=0)[0]
    assert tails.pareto_shape(excesses) == pytest.approx(fitted, abs=0.02)


def test_heavy_tails_are_told_from_a_rare_mode():
    records, rng = gaussian_records(draws=4000), np.random.default_rng(1)
    shape = records["lp"].shape
    assert codes(records | {"observable/y": rng.standard_cauchy(shape)}) == ["heavy_tails"]
    rare = rng.normal(size=shape) + 100 * (rng.random(shape) < 0.01)
    assert codes(records | {"observable/y": rare}) == []


@pytest.mark.parametrize(("share", "expected"), [(0.004, []), (0.08, ["failed_solves"])])
def test_failed_transitions(share, expected):
    records = gaussian_records()
    failed = np.random.default_rng(0).random(records["lp"].shape) < share
    diagnosis = tb.diagnose(as_run(records | {"transition_failed": failed * 1}))
    assert [finding.code for finding in diagnosis.findings] == expected
    assert diagnosis.failed_transitions == failed.mean()
    assert f"{failed.mean():.2%} of tempered transitions failed" in str(diagnosis)


@pytest.mark.parametrize(("count", "expected"), [(20, []), (80, ["failed_solves"])])
def test_failed_solves(count, expected):
    diagnosis = tb.diagnose(
        as_run(gaussian_records() | {"failed_solves": np.full((4, 400), count)})
    )
    assert [finding.code for finding in diagnosis.findings] == expected
    assert diagnosis.failed_share == count / 100


def on_thimbles(which, census):
    actions = np.array([1.0, 3.3 + 2j, 3.3 - 2j, np.nan])[np.broadcast_to(which, (4, 400))]
    records = gaussian_records() | {"critical_action": actions}
    return codes(records, report={"flow_time": 0.5, "thimbles": census})


def test_all_chains_on_one_of_several_thimbles():
    assert on_thimbles(0, CENSUS) == ["trapped"]


def test_each_chain_on_its_own_thimble():
    assert on_thimbles([[0], [1], [2], [0]], CENSUS) == ["trapped"]


def test_one_relevant_thimble_is_no_trap():
    assert on_thimbles(0, CENSUS[:1]) == []
    assert on_thimbles(0, [[1.0, 0.0, 0.5], [14.0, 1.0, 0.5]]) == []
    assert on_thimbles(3, CENSUS) == []


def test_chains_that_visit_every_thimble():
    which = np.random.default_rng(0).choice(4, (4, 400), p=[0.8, 0.09, 0.09, 0.02])
    assert on_thimbles(which, CENSUS) == []


def test_labels_ignore_whole_turns_of_the_action():
    actions = np.array([[2.0, 1 + np.pi * 1j, 1 - np.pi * 1j, np.nan, 1.0001 + 3j * np.pi]])
    assert thimbles.label(actions)[0].tolist() == [[1, 0, 0, -1, 0]]


@pytest.mark.parametrize(("mean", "expected"), [(-1.0, []), (-0.5, ["flow_time_disagreement"])])
def test_pilot_at_another_flow_time(mean, expected):
    pilot = {"flow_time": 0.3, "estimates": {"x": {"value": [[0, mean]], "error": [[0.02, 0.02]]}}}
    report = {"flow_time": 0.0, "cross_checks": [pilot]}
    assert codes(gaussian_records(), report=report) == expected


def test_other_runs_must_agree():
    other = gaussian_records(seed=1)
    assert codes(gaussian_records(), as_run(other)) == []
    other["observable/x"] = other["observable/x"] + 0.6
    assert codes(gaussian_records(), as_run(other)) == ["flow_time_disagreement"]
    with pytest.raises(ValueError, match="same model"):
        codes(gaussian_records(), as_run(other, fingerprint="other"))


def test_identities_see_a_missing_region():
    records = gaussian_records(chains=1, draws=8000)
    kept = np.flatnonzero(records["position"][0, :, 0] < 1.2)[:6000]
    cut = {key: x[0, kept].reshape(4, 1500, *x.shape[2:]) for key, x in records.items()}
    assert codes(cut) == ["schwinger_dyson"]


def test_rounding_noise_in_an_identity_is_no_finding():
    records = gaussian_records(k=0.1)
    records["identities"][..., 0] = 1e-15 * np.abs(records["field"][..., 0])
    assert codes(records) == []


def test_notes_of_the_warm_up_are_shown_as_text():
    note = {"code": "fallback", "message": "<b>bold</b>", "remedy": "Do this."}
    diagnosis = tb.diagnose(as_run(gaussian_records(), report={"notes": [note]}))
    assert not diagnosis.ok
    assert json.loads(json.dumps(diagnosis.to_dict()))["findings"] == [note]
    assert "Do this." in str(diagnosis)
    assert "&lt;b&gt;bold" in diagnosis._repr_html_()


def test_the_summary_names_what_was_assumed():
    assert "Assumed" not in str(tb.diagnose(as_run(gaussian_records(), assume=[])))
    diagnosis = tb.diagnose(as_run(gaussian_records(), assume=["decays"]))
    assert diagnosis.ok and "Assumed, and not checked: 'decays'." in str(diagnosis)
