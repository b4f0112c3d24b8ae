import { resolve } from "node:path";
import { test } from "vitest";
import { expectRoundTrips, shardReader } from "../support/datasets.js";
import { pythonEnvironment } from "../support/python.js";
import { useLab } from "../support/use-lab.js";

test("TensorFlow, which checks every record's checksums, reads back what was packed", async () => {
  const environment = pythonEnvironment(resolve(".cache/python-tensorflow"), ["tensorflow-cpu", "pillow"]);
  await expectRoundTrips(useLab(), "tfrecord", shardReader(environment, "tensorflow"));
});
