"""Run `skylift run app.py --steps=1000`. The model comes back as out/model.txt."""

import os
from pathlib import Path

import skylift as sky

app = sky.App("line")


@app.function(min_cpu=1, timeout=600)
def train(steps: int, rate: float) -> float:
    weight = 0.0
    for _ in range(steps):
        weight -= rate * 2 * (weight - 3)
    Path(os.environ["SKYLIFT_OUT"], "model.txt").write_text(f"{weight:.3f}\n")
    return (weight - 3) ** 2


@app.local_entrypoint()
def main(steps: int = 100, rate: float = 0.01) -> None:
    """Fits one weight."""
    print(f"loss {train.remote(steps, rate):.6f}")
