"""Tune one ridge penalty for each feature against a validation loss.

The outer solve differentiates through the inner one. Only the first five features carry
signal, so the others should be given large penalties.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcgd

jax.config.update("jax_enable_x64", True)

random = np.random.default_rng(0)
truth = np.concatenate([np.full(5, 1.5), np.zeros(25)])


def sample(rows):
    features = random.normal(size=(rows, truth.size))
    return features, np.sign(features @ truth + random.logistic(size=rows))


train, validation, test = sample(80), sample(300), sample(5000)


def log_loss(weights, data):
    features, labels = data
    return jnp.mean(jax.nn.softplus(-labels * (features @ weights)))


def fit(log_penalties):
    def training_loss(weights):
        return log_loss(weights, train) + jnp.sum(jnp.exp(log_penalties) * weights**2)

    return jaxcgd.minimize(training_loss, jnp.zeros(truth.size), gtol=1e-10).x


def validation_loss(log_penalties):
    # The weak prior keeps the penalties finite.
    return log_loss(fit(log_penalties), validation) + 1e-4 * jnp.sum((log_penalties - start) ** 2)


start = jnp.full(truth.size, jnp.log(1e-2))
tuned = jaxcgd.minimize(validation_loss, start, gtol=1e-5)
before, after = (log_loss(fit(penalties), test) for penalties in (start, tuned.x))

print(tuned.message)
print(f"test loss: {before:.3f} with equal penalties, {after:.3f} tuned")
print(f"median penalty: {jnp.exp(jnp.median(tuned.x[:5])):.4f} on signal, ", end="")
print(f"{jnp.exp(jnp.median(tuned.x[5:])):.4f} on noise")
