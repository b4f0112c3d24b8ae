"""Fits a line to one batch that is spread over every process's devices."""

import json
import os
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

jax.distributed.initialize()
by_row = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
rank = jax.process_index()
own = np.random.default_rng(rank).normal(size=(256, 3)).astype("float32")
inputs = jax.make_array_from_process_local_data(by_row, own)
targets = jax.make_array_from_process_local_data(by_row, own @ np.array([2.0, -3.0, 0.5], "float32"))

gradient = jax.jit(jax.grad(lambda weights, x, y: ((x @ weights - y) ** 2).mean()))
weights = np.zeros(3, "float32")
for _ in range(100):
    weights -= 0.1 * np.asarray(gradient(weights, inputs, targets))

print(f"rank {rank} of {jax.process_count()}: {len(inputs)} rows in all, weights {weights}")
Path(os.environ["SKYLIFT_OUT"], f"weights-{rank}.json").write_text(json.dumps(weights.tolist()))
