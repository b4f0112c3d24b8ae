"""Fits a line with Keras's data-parallel distribution. Each rank has rows of its own."""

import json
import os
from pathlib import Path

import jax
import keras
import numpy as np

jax.distributed.initialize()
keras.utils.set_random_seed(0)
keras.distribution.set_distribution(keras.distribution.DataParallel(auto_shard_dataset=False))
rank = jax.process_index()
inputs = np.random.default_rng(rank).normal(size=(256, 3)).astype("float32")

model = keras.Sequential([keras.Input((3,)), keras.layers.Dense(1, use_bias=False)])
model.compile(optimizer=keras.optimizers.SGD(0.1), loss="mse")
model.fit(inputs, inputs @ np.array([2.0, -3.0, 0.5], "float32"), batch_size=64, epochs=15, verbose=0)

weights = model.get_weights()[0].flatten().tolist()
print(f"rank {rank} of {jax.process_count()}: weights {weights}")
Path(os.environ["SKYLIFT_OUT"], f"weights-{rank}.json").write_text(json.dumps(weights))
