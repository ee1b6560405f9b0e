"""Five of NumPyro's usual models. Each function returns the model and its arguments."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def eight_schools():
    def model(sigma, y):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("school", len(y)):
            offset = numpyro.sample("offset", dist.Normal(0, 1))
            theta = numpyro.deterministic("theta", mu + tau * offset)
            numpyro.sample("y", dist.Normal(theta, sigma), obs=y)

    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    return model, (sigma, np.array([28.0, 8, -3, 7, -1, 1, 18, 12]))


def logistic():
    def model(x, y):
        intercept = numpyro.sample("intercept", dist.Normal(0, 2.5))
        with numpyro.plate("feature", x.shape[1]):
            slope = numpyro.sample("slope", dist.Normal(0, 1))
        with numpyro.plate("case", len(y)):
            numpyro.sample("y", dist.Bernoulli(logits=intercept + x @ slope), obs=y)

    rng = np.random.default_rng(1)
    x = rng.normal(size=(500, 10))
    return model, (x, rng.binomial(1, 1 / (1 + np.exp(-0.5 - x @ rng.normal(size=10)))))


def poisson():
    def model(x, group, y):
        intercept = numpyro.sample("intercept", dist.Normal(0, 2))
        slope = numpyro.sample("slope", dist.Normal(0, 1))
        scale = numpyro.sample("scale", dist.HalfNormal(1))
        with numpyro.plate("group", 12):
            effect = numpyro.sample("effect", dist.Normal(0, scale))
        with numpyro.plate("case", len(y)):
            numpyro.sample("y", dist.Poisson(jnp.exp(intercept + slope * x + effect[group])), obs=y)

    rng = np.random.default_rng(2)
    x, group = rng.normal(size=240), np.arange(240) % 12
    return model, (x, group, rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, 0.5, 12)[group])))


def mixture():
    def model(y):
        weights = numpyro.sample("weights", dist.Dirichlet(np.full(2, 2.0)))
        ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
        means = numpyro.sample("means", ordered)
        numpyro.factor("prior of means", dist.Normal(0, 5).log_prob(means).sum())
        with numpyro.plate("component", 2):
            scales = numpyro.sample("scales", dist.LogNormal(0, 0.5))
        either = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, scales))
        with numpyro.plate("case", len(y)):
            numpyro.sample("y", either, obs=y)

    rng = np.random.default_rng(3)
    return model, (np.where(rng.random(200) < 0.35, -2 + 0.7 * (z := rng.normal(size=200)), 2 + z),)


def gaussian_process():
    def model(x, y):
        variance = numpyro.sample("variance", dist.LogNormal(0, 1))
        length = numpyro.sample("length", dist.LogNormal(0, 1))
        noise = numpyro.sample("noise", dist.LogNormal(-2, 1))
        kernel = variance * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2)
        covariance = kernel + (noise + 1e-6) * jnp.eye(len(x))
        numpyro.sample("y", dist.MultivariateNormal(jnp.zeros(len(x)), covariance), obs=y)

    x = np.linspace(-3, 3, 25)
    return model, (x, np.sin(2 * x) + 0.3 * x + np.random.default_rng(4).normal(0, 0.2, 25))


MODELS = {
    make.__name__: make for make in (eight_schools, logistic, poisson, mixture, gaussian_process)
}
