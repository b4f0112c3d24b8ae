"""Fits a line with ParameterServerStrategy. Every role runs this file, and learns from TF_CONFIG which it is."""

import json
import os
import time
from pathlib import Path

import tensorflow as tf

CHECKPOINTS, OUT = os.environ["SKYLIFT_CHECKPOINT_DIR"], os.environ["SKYLIFT_OUT"]
TRUE_WEIGHTS = [[2.0], [-3.0], [0.5]]
resolver = tf.distribute.cluster_resolver.TFConfigClusterResolver()


def loss_of(weights: tf.Variable) -> tf.Tensor:
    inputs = tf.random.normal((64, 3))
    return tf.reduce_mean((inputs @ weights - inputs @ tf.constant(TRUE_WEIGHTS)) ** 2)


def coordinate() -> None:
    strategy = tf.distribute.ParameterServerStrategy(resolver)
    coordinator = tf.distribute.coordinator.ClusterCoordinator(strategy)
    with strategy.scope():
        weights = tf.Variable(tf.zeros((3, 1)))

    def step() -> tf.Tensor:
        with tf.GradientTape() as tape:
            loss = loss_of(weights)
        weights.assign_sub(0.05 * tape.gradient(loss, weights))
        return loss

    compiled = tf.function(step)
    with tf.summary.create_file_writer(f"{OUT}/train").as_default():
        for epoch in range(5):
            losses = [coordinator.schedule(compiled) for _ in range(20)]
            coordinator.join()
            tf.summary.scalar("loss", losses[-1].fetch(), epoch)
            # A copy, so that the file is written here rather than on the parameter server.
            tf.train.Checkpoint(weights=tf.Variable(weights.numpy())).save(f"{CHECKPOINTS}/epoch{epoch}")


def evaluate() -> None:
    weights, seen, is_last = tf.Variable(tf.zeros((3, 1))), None, False
    while not is_last:
        is_last = os.path.exists(os.environ["SKYLIFT_DONE_FILE"])
        if (latest := tf.train.latest_checkpoint(CHECKPOINTS)) != seen:
            tf.train.Checkpoint(weights=weights).restore(seen := latest).expect_partial()
            print(f"{Path(latest).name}: loss {float(loss_of(weights)):.6f}")
        time.sleep(0.2)
    Path(OUT, "evaluated.json").write_text(json.dumps(weights.numpy().flatten().tolist()))


if resolver.task_type == "chief":
    coordinate()
elif resolver.task_type == "evaluator":
    evaluate()
else:
    tf.distribute.Server(resolver.cluster_spec(), resolver.task_type, resolver.task_id).join()
