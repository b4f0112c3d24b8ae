"""Fits a line with an actor on each node, which holds rows of its own and gives their gradient."""

import json
import os
from pathlib import Path

import numpy as np
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy


class Shard:
    def __init__(self, seed: int) -> None:
        self.inputs = np.random.default_rng(seed).normal(size=(256, 3))

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        errors = self.inputs @ (weights - [2.0, -3.0, 0.5])
        return 2 * self.inputs.T @ errors / len(errors)


ray.init()
places = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in ray.nodes()]
shards = [ray.remote(Shard).options(scheduling_strategy=place).remote(seed) for seed, place in enumerate(places)]
weights = np.zeros(3)
for _ in range(100):
    weights = weights - 0.1 * np.mean(ray.get([shard.gradient.remote(weights) for shard in shards]), axis=0)

print(f"{len(shards)} nodes: weights {weights}")
Path(os.environ["SKYLIFT_OUT"], "weights-0.json").write_text(json.dumps(weights.tolist()))
