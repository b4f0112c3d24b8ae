"""Trains a small network on scikit-learn's digits, with each node holding a share of the data."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

Params = dict[str, jax.Array]

STEPS = 600
HIDDEN = 128
LEARNING_RATE = 0.5


def predict(params: Params, images: jax.Array) -> jax.Array:
    return jax.nn.relu(images @ params["w1"] + params["b1"]) @ params["w2"] + params["b2"]


def loss(params: Params, images: jax.Array, labels: jax.Array) -> jax.Array:
    return -jnp.mean(jnp.sum(jax.nn.log_softmax(predict(params, images)) * jax.nn.one_hot(labels, 10), axis=1))


def descend(params: Params, images: jax.Array, labels: jax.Array) -> tuple[Params, jax.Array]:
    # The batch is split over the nodes, so JAX averages the gradients across them.
    value, gradients = jax.value_and_grad(loss)(params, images, labels)
    return {name: params[name] - LEARNING_RATE * gradients[name] for name in params}, value


def main() -> None:
    jax.distributed.initialize()  # `framework: jax` has told it where the other nodes are
    rank, ranks = jax.process_index(), jax.process_count()
    mesh = Mesh(np.array(jax.devices()), ("data",))

    digits = load_digits()
    train_x, test_x, train_y, test_y = train_test_split(
        (digits.data / 16).astype(np.float32), digits.target.astype(np.int32), test_size=0.2, random_state=0
    )
    share = len(train_x) // ranks
    images, labels = (
        jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("data")), part[rank::ranks][:share])
        for part in (train_x, train_y)
    )
    print(f"training on {share} of {len(train_x)} images")

    random = np.random.default_rng(0)
    params = {
        "w1": random.normal(0, 0.15, (64, HIDDEN)).astype(np.float32),
        "b1": np.zeros(HIDDEN, np.float32),
        "w2": random.normal(0, 0.1, (HIDDEN, 10)).astype(np.float32),
        "b2": np.zeros(10, np.float32),
    }
    step = jax.jit(descend, out_shardings=NamedSharding(mesh, PartitionSpec()))
    for number in range(1, STEPS + 1):
        params, value = jax.block_until_ready(step(params, images, labels))
        if rank == 0 and number % 100 == 0:
            print(f"step {number}: loss {float(value):.4f}")

    if rank == 0:
        model = {name: np.asarray(array) for name, array in params.items()}
        accuracy = np.mean(np.argmax(predict(model, test_x), axis=1) == test_y)
        print(f"test accuracy: {accuracy:.1%}")
        np.savez(Path(os.environ["SKYLIFT_OUT"]) / "model.npz", **model)


if __name__ == "__main__":
    main()
