"""A small network on scikit-learn's handwritten digits, in an optax training loop.

The data are the UCI optical digits of E. Alpaydin and C. Kaynak.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxcgd

images, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(images / 16, labels, random_state=0)


def logits(params, x):
    return jnp.tanh(x @ params["w1"] + params["b1"]) @ params["w2"] + params["b2"]


def loss(params, x, y):
    errors = optax.softmax_cross_entropy_with_integer_labels(logits(params, x), y)
    return errors.mean() + 1e-4 * optax.tree.norm(params, squared=True)


optimiser = jaxcgd.cg_descent(method="auto")  # where optax.lbfgs() would stand


@jax.jit
def step(params, state, x, y):
    value, grad = optax.value_and_grad_from_state(loss)(params, x, y, state=state)
    updates, state = optimiser.update(
        grad, state, params, value=value, grad=grad, value_fn=loss, x=x, y=y
    )
    return optax.apply_updates(params, updates), state, value


keys = jax.random.split(jax.random.key(0))
params = {
    "w1": jax.random.normal(keys[0], (64, 32)) / 8,
    "b1": jnp.zeros(32),
    "w2": jax.random.normal(keys[1], (32, 10)) / 6,
    "b2": jnp.zeros(10),
}
state, losses = optimiser.init(params), []
for _ in range(150):
    params, state, value = step(params, state, train_x, train_y)
    losses.append(float(value))

predicted = logits(params, test_x).argmax(axis=1)
accuracy = (predicted == test_y).mean()
print(f"training loss {losses[-1]:.4f}, test accuracy {accuracy:.1%}")

figure, (curve, mistakes) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
curve.semilogy(losses)
curve.set(xlabel="step", ylabel="training loss")
mistakes.imshow(jnp.zeros((10, 10)).at[test_y, predicted].add(1), cmap="Blues")
mistakes.set(xlabel="predicted", ylabel="true", xticks=range(10), yticks=range(10))
figure.savefig("digits_classifier.png", dpi=120)
print("wrote digits_classifier.png")
