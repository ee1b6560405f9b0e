"""The comparison of arXiv:1703.02414: exact, trapped on one thimble, and tempered."""

import warnings

import thimble_blackjax as tb

model = tb.models.thirring(n_sites=16, mass=1.0, g2=1 / 6, mu=1.0)
lines = [f"{'exact':9} {model.exact['condensate']:.4f}"]

for label, method, num_draws in [("trapped", "local", 250), ("tempered", "tempered", 750)]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the findings are printed below
        idata = tb.sample(model, seed=0, flow_time=0.5, method=method, num_draws=num_draws)
    condensate = tb.estimate(idata)["condensate"]
    findings = ", ".join(finding.code for finding in tb.diagnose(idata).findings) or "none"
    lines.append(f"{label:9} {condensate!s:24} R-hat {condensate.r_hat:.2f}  findings: {findings}")

print("Condensate of the Thirring model at flow time 0.5", *lines, sep="\n")
