"""Every log-density of jax.scipy.stats and NumPyro, continued in its value and its parameters.

All are traced, and some evaluated. `benchmarks/continuation.py distributions` evaluates them all.
"""

import inspect
import os
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from continued import continuation, errors
from jax.scipy import stats

from thimble_blackjax.geometry.rules import NoRule

# These keep a model on the real plane, if what is named depends on the position.
NOT_CONTINUED = {
    "GaussianCopula": "ndtri",
    "GaussianCopulaBeta": "regularized_incomplete_beta",
    **{f"{side}TruncatedGamma": "igamma" for side in ("Left", "Right", "TwoSided")},
}
EVALUATED = {"t", "truncnorm", "BernoulliLogits", "BinomialLogits", "Beta", "MixtureSameFamily"}
SIZE = 40


class Free:
    """Hands out the variables."""

    def __init__(self, x):
        self.x, self.used = x, 0

    def __call__(self, *shape):
        start, self.used = self.used, self.used + int(np.prod(shape))
        return self.x[start : self.used].reshape(shape)

    def positive(self, *shape):
        return jnp.exp(self(*shape))

    def share(self, *shape):
        return jax.nn.sigmoid(self(*shape))

    def covariance(self):
        root = self(2, 2)
        return root @ root.T + np.eye(2)


def check(name, density):
    def function(x):
        return jnp.sum(density(Free(x)))

    center = 0.3 * np.sin(1.7 * np.arange(1, SIZE + 1) ** 1.5)
    if name in NOT_CONTINUED:
        with pytest.raises(NoRule, match=NOT_CONTINUED[name]):
            continuation(function, center)
    elif name not in EVALUATED and "EVALUATE_ALL" not in os.environ:
        assert jax.eval_shape(continuation(function, center).function, center + 0j).shape == ()
    else:
        assert errors(function, center, 0.03, slopes=False) < 1e-10


COUNTS = np.array([0, 1, 3])
SCIPY = {
    "bernoulli": lambda v: (np.array([0, 1]), v.share()),
    "beta": lambda v: (v.share(), v.positive(), v.positive()),
    "betabinom": lambda v: (COUNTS, 3, v.positive(), v.positive()),
    "binom": lambda v: (COUNTS, 3, v.share()),
    "dirichlet": lambda v: (jax.nn.softmax(v(3)), v.positive(3)),
    "geom": lambda v: (COUNTS + 1, v.share()),
    "multinomial": lambda v: (COUNTS, 4, jax.nn.softmax(v(3))),
    "multivariate_normal": lambda v: (v(2), v(2), v.covariance()),
    "nbinom": lambda v: (COUNTS, v.positive(), v.share()),
    "pareto": lambda v: (1 + v.positive(), v.positive()),
    "poisson": lambda v: (COUNTS, v.positive()),
    "t": lambda v: (v(), v.positive(), v(), v.positive()),
    "truncnorm": lambda v: (v(), -1.0, 2.0, v(), v.positive()),
    "uniform": lambda v: (v.share(), -v.positive(), 3 + v.positive()),
    "expon": lambda v: (v.positive(), 0.0, v.positive()),
    **dict.fromkeys(("chi2", "gamma"), lambda v: (v.positive(), v.positive(), 0.0, v.positive())),
    **dict.fromkeys(("gennorm", "vonmises"), lambda v: (v(), v.positive())),
    "wrapcauchy": lambda v: (6 * v.share(), v.share()),
}
MODULES = [name for name, x in vars(stats).items() if isinstance(x, types.ModuleType)]


@pytest.mark.parametrize("name", MODULES)
def test_jax(name):
    module, arguments = getattr(stats, name), SCIPY.get(name, lambda v: (v(), v(), v.positive()))
    density = getattr(module, "logpdf", None) or module.logpmf
    check(name, lambda v: density(*arguments(v)))


def numpyro_classes():
    try:
        from numpyro import distributions
    except ImportError:
        return []
    return sorted(
        name
        for name, x in vars(distributions).items()
        if inspect.isclass(x)
        and issubclass(x, distributions.Distribution)
        and name != "Distribution"
    )


def special_arguments(dist, v):
    """Those that a class's own constraints do not tell."""

    def normal():
        return dist.Normal(v(), v.positive())

    def gamma():
        return dist.Gamma(v.positive(), v.positive())

    def mixing():
        return dist.Categorical(logits=v(2))

    def correlation():
        return dist.biject_to(dist.constraints.corr_cholesky)(v(1))

    def ends():
        return {"low": v.share(), "high": 1 + v.positive()}

    def wishart():
        return {"concentration": 2 + v.positive(), "scale_matrix": v.covariance()}

    flags, ring = np.array([True, False]), np.ones((3, 3)) - np.eye(3)
    return {
        "CAR": lambda: {"loc": v(3), "adj_matrix": ring},
        "CirculantNormal": lambda: {"covariance_rfft": v.positive(2)},
        "Delta": lambda: {"v": 0.5, "log_density": v()},
        "DiscreteUniform": lambda: {"low": 0, "high": 3},
        "DoublyTruncatedPowerLaw": ends,
        "EulerMaruyama": lambda: {
            "t": np.arange(3.0),
            "sde_fn": lambda x, t: (-x, 1.0),
            "init_dist": normal(),
        },
        "GaussianCopula": lambda: {
            "marginal_dist": normal(),
            "correlation_cholesky": correlation(),
        },
        "GaussianCopulaBeta": lambda: {"correlation_cholesky": correlation()},
        "GaussianRandomWalk": lambda: {"num_steps": 3},
        "GaussianStateSpace": lambda: {"num_steps": 2, "covariance_matrix": v.covariance()},
        "ImproperUniform": lambda: {
            "support": dist.constraints.positive,
            "batch_shape": (),
            "event_shape": (),
        },
        "Independent": lambda: {"base_dist": normal().expand([2]), "reinterpreted_batch_ndims": 1},
        "IntervalCensoredDistribution": lambda: {"left_censored": flags, "right_censored": False},
        "LowRankMultivariateNormal": lambda: {"cov_factor": v(2, 1), "cov_diag": v.positive(2)},
        "MaskedDistribution": lambda: {"base_dist": normal().expand([2]), "mask": flags},
        "MatrixNormal": lambda: {"loc": v(2, 2)},
        "MixtureGeneral": lambda: {
            "mixing_distribution": mixing(),
            "component_distributions": [normal(), dist.Cauchy(v())],
        },
        "MixtureSameFamily": lambda: {
            "mixing_distribution": mixing(),
            "component_distribution": dist.Normal(v(2)),
        },
        "MultivariateNormal": lambda: {"covariance_matrix": v.covariance()},
        "MultivariateStudentT": lambda: {"scale_tril": correlation()},
        "SineBivariateVonMises": lambda: {"correlation": v()},
        "SineSkewed": lambda: {
            "base_dist": dist.VonMises(v(1), v.positive(1)).to_event(1),
            "skewness": v(1),
        },
        "TransformedDistribution": lambda: {
            "base_distribution": normal(),
            "transforms": dist.transforms.SigmoidTransform(),
        },
        "TwoSidedTruncatedDistribution": ends,
        "TwoSidedTruncatedGamma": lambda: {"base_dist": gamma()} | ends(),
        "Uniform": ends,
        "ZeroSumNormal": lambda: {"event_shape": (3,)},
        **dict.fromkeys(
            ("LeftTruncatedGamma", "RightTruncatedGamma"), lambda: {"base_dist": gamma()}
        ),
        **dict.fromkeys(
            ("LeftCensoredDistribution", "RightCensoredDistribution"), lambda: {"censored": flags}
        ),
        **dict.fromkeys(("LKJ", "LKJCholesky"), lambda: {"dimension": 3}),
        "LogUniform": ends,
        **{f"{a}Wishart{b}": wishart for a in ("", "Inverse") for b in ("", "Cholesky")},
    }


def constrained(dist, v, constraint, shape=None):
    """A value within a constraint. Whole numbers are data."""
    if constraint.is_discrete:
        return constraint.feasible_like(np.zeros(shape or (), int))
    if constraint is dist.constraints.sphere:
        return jnp.stack([jnp.cos(angle := v()), jnp.sin(angle)])
    transform = dist.biject_to(constraint)
    return transform(
        v(*transform.inverse_shape((2,) * constraint.event_dim if shape is None else shape))
    )


@pytest.mark.parametrize("name", numpyro_classes())
@pytest.mark.filterwarnings("ignore")
def test_numpyro(name):
    from numpyro import distributions as dist

    kind = getattr(dist, name)

    def density(v):
        given = special_arguments(dist, v).get(name, dict)()
        for key, parameter in inspect.signature(kind).parameters.items():
            if key == "base_dist" and key not in given:
                is_count = name.startswith(("Hurdle", "ZeroInflated"))
                given[key] = (
                    dist.Poisson(v.positive()) if is_count else dist.Normal(v(), v.positive())
                )
            elif key == "total_count" and kind.arg_constraints[key].is_discrete:
                given[key] = 3
            elif key in kind.arg_constraints and key not in given and parameter.default is not None:
                given[key] = constrained(dist, v, kind.arg_constraints[key])
        made = kind(
            **given, **({} if name.startswith(("Expanded", "Masked")) else {"validate_args": True})
        )
        if name == "Delta" or name.startswith("Interval"):
            return made.log_prob(0.5 if name == "Delta" else np.array([-0.3, 0.4]))
        if made.support.is_discrete and not made.event_shape:
            return made.log_prob(np.array([0, 1]))
        return made.log_prob(constrained(dist, v, made.support, made.event_shape))

    check(name, density)
