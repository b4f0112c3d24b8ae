"""Gradient descent with momentum in a narrow valley, which reports its loss at each step."""

import json
import os

CURVATURES = (1.0, 50.0)


def main() -> None:
    rate, momentum = float(os.environ["RATE"]), float(os.environ["MOMENTUM"])
    place, speed = [1.0, 1.0], [0.0, 0.0]
    with open(os.environ["SKYLIFT_METRICS"], "a", buffering=1) as metrics:
        for step in range(1, 51):
            for axis, curvature in enumerate(CURVATURES):
                speed[axis] = momentum * speed[axis] - rate * curvature * place[axis]
                place[axis] += speed[axis]
            loss = sum(curvature * x * x / 2 for curvature, x in zip(CURVATURES, place, strict=True))
            print(json.dumps({"step": step, "loss": loss}), file=metrics)


main()
