"""Regressions and likelihoods. Each function returns an objective and its start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from sklearn import datasets
from statsmodels import datasets as more_datasets


def weibull():
    strikes = more_datasets.strikes.load_pandas().data
    days, production = strikes["duration"].to_numpy(), strikes["iprod"].to_numpy()

    def loss(p):
        z = (np.log(days) - p[0] - p[1] * production) * jnp.exp(p[2])
        return jnp.sum(jnp.exp(z) - z - p[2])

    return loss, jnp.zeros(3)


def poisson():
    data = more_datasets.randhie.load_pandas()
    features, visits = data.exog.to_numpy(), data.endog.to_numpy()

    def loss(p):
        log_rate = features @ p["w"] + p["b"]
        return jnp.mean(jnp.exp(log_rate) - visits * log_rate)

    return loss, {"w": jnp.zeros(9), "b": jnp.zeros(())}


def logistic():
    features, labels = datasets.load_breast_cancer(return_X_y=True)

    def loss(p):
        margins = (2 * labels - 1) * (features @ p["w"] + p["b"])
        return jnp.mean(jax.nn.softplus(-margins)) + 0.5 * p["w"] @ p["w"] / 569

    return loss, {"w": jnp.zeros(30), "b": jnp.zeros(())}


def multinomial():
    features, labels = datasets.load_wine(return_X_y=True)

    def loss(p):
        scores = jax.nn.log_softmax(features @ p["w"] + p["b"])
        return -jnp.sum(scores * np.eye(3)[labels]) + 0.5 * jnp.sum(p["w"] ** 2)

    return loss, {"w": jnp.zeros((13, 3)), "b": jnp.zeros(3)}


def student():
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)

    def loss(p):
        mean = features @ p["w"] + p["b"]
        return -jnp.sum(stats.t.logpdf(target, 4, mean, jnp.exp(p["log_scale"])))

    return loss, {"w": jnp.zeros(10), "b": jnp.array(150.0), "log_scale": jnp.array(4.0)}


def mixture():
    flowers = datasets.load_iris().data

    def loss(p):
        each = stats.norm.logpdf(flowers[:, None], p["means"], jnp.exp(p["log_scales"])).sum(-1)
        return -jnp.sum(jax.nn.logsumexp(each + jax.nn.log_softmax(p["weights"]), axis=1))

    means = jnp.asarray(flowers[::50])
    return loss, {"means": means, "log_scales": jnp.zeros((3, 4)), "weights": jnp.zeros(3)}


def _marginal_likelihood(covariance, target):
    factor = jnp.linalg.cholesky(covariance)
    whitened = jax.scipy.linalg.solve_triangular(factor, target, lower=True)
    return 0.5 * whitened @ whitened + jnp.sum(jnp.log(jnp.diag(factor)))


def relevance_process():
    features, target = (a[:150] for a in datasets.load_diabetes(return_X_y=True, scaled=False))
    squares = (features[:, None] - features) ** 2

    def loss(p):
        kernel = jnp.exp(2 * p[0] - 0.5 * squares @ jnp.exp(-2 * p[2:]))
        noise = jnp.exp(2 * p[1]) * np.eye(150)
        return _marginal_likelihood(kernel + noise, target - target.mean()) + p @ p / 200

    return loss, jnp.full(12, 3.0)


def seasonal_process():
    ppm = more_datasets.co2.load_pandas().data["co2"].dropna().iloc[:1200:8]
    years = ((ppm.index - ppm.index[0]).days / 365.25).to_numpy()
    gaps, target = years[:, None] - years, (ppm - ppm.mean()).to_numpy()

    def loss(log_p):
        p = jnp.exp(log_p)
        trend = p[0] ** 2 * jnp.exp(-0.5 * (gaps / p[1]) ** 2)
        season = p[2] ** 2 * jnp.exp(-2 * (np.sin(np.pi * gaps) / p[3]) ** 2)
        return _marginal_likelihood(trend + season + p[4] ** 2 * np.eye(150), target)

    return loss, jnp.log(jnp.array([10.0, 10, 1, 1, 1]))


def group_effects():
    random = np.random.default_rng(0)
    shares = 1 / np.arange(1, 301)
    group = random.choice(300, 5000, p=shares / shares.sum())
    features = np.column_stack([np.ones(5000), random.normal([40, 0, 3], [12, 1, 2], (5000, 3))])
    scores = features @ [-2, 0.04, 0.5, 0.1] + random.normal(size=300)[group]
    labels = random.random(5000) < 1 / (1 + np.exp(-scores))

    def loss(p):
        scores = features @ p["fixed"] + p["groups"][group]
        return jnp.sum(jax.nn.softplus(scores) - labels * scores) + p["groups"] @ p["groups"] / 2

    return loss, {"fixed": jnp.zeros(4), "groups": jnp.zeros(300)}


def item_responses():
    random = np.random.default_rng(0)
    scores = random.lognormal(0, 0.3, 40) * (random.normal(size=(500, 1)) - random.normal(size=40))
    correct = random.random((500, 40)) < 1 / (1 + np.exp(-scores))

    def loss(p):
        scores = jnp.exp(p["log_slope"]) * (p["ability"][:, None] - p["difficulty"])
        prior = p["ability"] @ p["ability"] / 2 + 8 * p["log_slope"] @ p["log_slope"]
        return jnp.sum(jax.nn.softplus(scores) - correct * scores) + prior

    return loss, {
        "ability": jnp.zeros(500),
        "difficulty": jnp.zeros(40),
        "log_slope": jnp.zeros(40),
    }
