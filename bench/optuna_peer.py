"""Optuna's side of the search benchmark. It asks for each trial's value on its standard streams."""

import json
import sys
import warnings
from typing import Any

import optuna


def ask(trial: optuna.Trial, dimension: dict[str, Any]) -> Any:
    name, kind = dimension["name"], dimension["kind"]
    if kind == "choice":
        return trial.suggest_categorical(name, dimension["choices"])
    if kind == "int":
        return trial.suggest_int(name, dimension["low"], dimension["high"])
    return trial.suggest_float(name, dimension["low"], dimension["high"], log=kind == "log")


def main() -> None:
    space, method, seeds, trials = json.loads(sys.argv[1])
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    for seed in range(seeds):
        sampler = (optuna.samplers.TPESampler if method == "tpe" else optuna.samplers.GPSampler)(seed=seed)
        study = optuna.create_study(sampler=sampler)
        for _ in range(trials):
            trial = study.ask()
            print(json.dumps({dimension["name"]: ask(trial, dimension) for dimension in space}), flush=True)
            study.tell(trial, float(input()))


main()
