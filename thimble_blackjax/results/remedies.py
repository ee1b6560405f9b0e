"""What to do about each finding. A run that did not flow is told nothing about flows."""

from collections.abc import Mapping

# For a run that flowed, and for one that did not.
_REMEDIES = {
    "not_finite": (
        "Write the action and the observables so that they cannot overflow, in logarithms for "
        "instance, or lower flow_time.",
        "Write the action and the observables so that they cannot overflow, in logarithms for "
        "instance.",
    ),
    "sign_problem": (
        "Raise flow_time to calm the phase, or draw more: a phase p needs well over 16/p² "
        "independent draws.",
        "Draw more: a phase p needs well over 16/p² independent draws. If you fixed the contour, "
        "let the warm-up choose it; otherwise try a smaller system, or other variables.",
    ),
    "stuck": (
        "Lower flow_time or the step size, and start where the density is finite.",
        "Start where the density is finite and smooth; in a loop of your own, lower the step size.",
    ),
    "r_hat": (
        'Draw more. If R-hat stays high, use method="tempered" or lower flow_time.',
        "Draw more. If R-hat stays high, change variables so that the weight has one rounded peak.",
    ),
    "heavy_tails": (
        "Change flow_time so that the surface keeps away from the observable's poles, or measure a "
        "tamer observable.",
        "Measure a tamer observable, or pass a contour that keeps away from its poles. Or move its "
        "large factor into the weight, and divide two results of tb.integrate.",
    ),
    "failed_solves": (
        'Lower flow_time, keep speed_limit="auto", or raise num_rungs.',
        "Start the chains where the density is finite.",
    ),
    "schwinger_dyson": (
        'Use method="tempered" with a smaller flow_time; check that the integrand decays, or that '
        "the model declares its period.",
        "Draw more; check that the integrand decays, or that the model declares its period.",
    ),
    "flow_time_disagreement": (
        "One of the runs misses part of its surface, most likely that at the larger flow time: use "
        'method="tempered" with a smaller flow_time.',
        "One of the runs misses part of its contour: repeat both with more chains and draws.",
    ),
}


def remedy(code: str, has_flowed: bool, report: Mapping[str, object]) -> str:
    """The remedy, given the warm-up's report."""
    if code == "sign_problem" and report.get("obstacle") and report.get("is_piecewise"):
        return (
            f"Only the real plane could be sampled, because {report['obstacle']}. Write that part "
            "with analytic functions, or draw more: a phase p needs well over 16/p² independent "
            "draws."
        )
    if code == "sign_problem" and report.get("obstacle"):
        return (
            f"The contour could move no further, because {report['obstacle']}. Subtract that "
            "singularity and add its share by hand, or draw more: a phase p needs well over 16/p² "
            "independent draws."
        )
    return _REMEDIES[code][not has_flowed]
