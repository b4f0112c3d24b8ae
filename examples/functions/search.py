"""Tries learning rates on a pool. Run `python search.py`, or `python search.py ssh/GROUP`."""

import random
import sys

import skylift as sky


@sky.function
def train(rate: float) -> float:
    weight, noise = 0.0, random.Random(0)
    for _ in range(50):
        x = noise.gauss(0, 1)
        weight -= rate * 2 * x * (weight * x - 3 * x)
    print(f"rate {rate}: weight {weight:.3f}")
    return (weight - 3) ** 2


rates = [0.001, 0.01, 0.1, 1.0]
with sky.Compute(infra=sys.argv[1] if len(sys.argv) > 1 else "local", nodes=2) as pool:
    losses = train.map(rates) >> pool
print("best rate:", rates[losses.index(min(losses))])
