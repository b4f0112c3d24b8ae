import { resolve } from "node:path";
import { expect, test } from "vitest";
import type { SweepInfo } from "../../src/sdk/index.js";
import type { Lab } from "../support/lab.js";
import { awaitFile, useLab } from "../support/use-lab.js";

const metric = { name: "loss", goal: "min" };
const report = (value: string, more = ""): string => `echo "{${more}\\"loss\\": ${value}}" >>$SKYLIFT_METRICS`;
const launch = (lab: Lab, name: string, fields: object, ...flags: string[]) =>
  lab.run("sweep", "launch", "--infra", "local", "-n", name, lab.task(fields), ...flags);
const status = (lab: Lab, name: string) => lab.json<SweepInfo>("sweep", "status", name);

test("a grid runs each point once on warm nodes, records crashed and NaN trials, and goes on", async () => {
  const lab = useLab();
  const params = { N: { int: [1, 3] }, OPT: { choice: ["=a, $(b)", true] } };
  const run = `echo "$OPT" >>${lab.path("options")}; echo not json >$SKYLIFT_METRICS; ${report("99")}
    case $SKYLIFT_TRIAL in 1) exit 1;; 2) ${report("NaN")};; 3) : >$SKYLIFT_METRICS;; *) ${report("$((N * 10 - SKYLIFT_TRIAL))")};; esac`;
  const sweep = { metric, search: "grid", parallel: 2, params };
  const done = await launch(lab, "g", { envs: { N: null }, setup: `echo >>${lab.path("setups")}`, sweep, run });
  expect([done.code, done.stdout.split("\n")[1], lab.read("setups"), await lab.clusters()]).toEqual([
    0,
    expect.stringMatching(/^4 +\d +16 +2 +true/),
    "\n\n",
    [],
  ]);
  const { best, trials } = await status(lab, "g");
  expect(best).toMatchObject({ params: { N: 2, OPT: true }, value: 16 });
  expect(trials.map(({ params: { N }, value, status: end }) => [N, value, end])).toEqual([
    [1, null, "FAILED"],
    [1, null, "FAILED"],
    [2, null, "FAILED"],
    [2, 16, "SUCCEEDED"],
    [3, 25, "SUCCEEDED"],
    [3, 24, "SUCCEEDED"],
  ]);
  expect(trials.slice(1, 3).map(({ reason }) => reason)).toEqual([
    "its last loss is not a finite number",
    expect.stringContaining("wrote no line"),
  ]);
  expect(new Set(lab.read("options").trim().split("\n"))).toEqual(new Set(["=a, $(b)", "True"]));
  const csv = (await lab.ok("sweep", "status", "g", "--csv")).split("\n");
  expect([csv.length, csv[0], csv[5]]).toEqual([
    8,
    "trial,job,status,value,N,OPT,runtime_seconds,reason",
    expect.stringContaining(`5,5,SUCCEEDED,25,3,"'=a, $(b)",`),
  ]);
});

test.each(["random", "tpe", "gp"])(
  "a seeded %s search makes the same trials again, even across a restart of the server",
  async (search) => {
    const lab = useLab();
    const task = (seed: number, pause = "true") => ({
      sweep: { metric: { name: "loss", goal: "max" }, search, seed, trials: 13, params: { X: { log: ["1e-4", 1] } } },
      run: `[ $SKYLIFT_TRIAL != 11 ] || { ${pause}; }; ${report("$X")}`,
    });
    const values = async (name: string) => (await status(lab, name)).trials.map(({ value }) => value ?? 0);
    await launch(lab, "a", task(1));
    await launch(lab, "b", task(1, awaitFile(lab.path("go"))), "-d");
    await expect.poll(async () => (await status(lab, "b")).ended_trials).toBe(10);
    await lab.killServer();
    lab.write({ go: "" });
    await launch(lab, "c", task(2));
    await expect.poll(async () => (await status(lab, "b")).status).toBe("SUCCEEDED");
    expect(await values("b")).toEqual(await values("a"));
    expect(await values("c")).not.toEqual(await values("a"));
    expect((await status(lab, "a")).best?.value).toBe(Math.max(...(await values("a"))));
  },
);

test("early stopping ends the trials that are behind, and they cannot be the best", async () => {
  const lab = useLab();
  const run = `for step in 1 2; do ${report("$X", '\\"step\\": $step, ')}; done; [ $X -lt 5 ] || sleep 1000`;
  const sweep = {
    metric,
    search: "grid",
    early_stopping: { min_steps: 2, factor: 2 },
    params: { X: { choice: [3, 8, 1, 9] } },
  };
  expect((await launch(lab, "h", { sweep, run })).code).toBe(0);
  const { trials, best } = await status(lab, "h");
  expect(trials).toMatchObject([
    { status: "SUCCEEDED" },
    { status: "CANCELLED", value: 8, reason: expect.stringContaining("stopped early") },
    { status: "SUCCEEDED" },
    { status: "CANCELLED" },
  ]);
  expect(best?.value).toBe(1);
});

test("a trial recovers from a lost node, cancel leaves nothing, and a broken setup ends the sweep", async () => {
  const lab = useLab();
  const sweep = { metric, search: "random", trials: 50, params: { X: { float: [0, 1] } } };
  await launch(lab, "s", { sweep, run: `[ $SKYLIFT_TRIAL$SKYLIFT_ATTEMPT = 12 ] || sleep 1000; ${report("1")}` }, "-d");
  const states = async () => (await status(lab, "s")).trials.map((trial) => trial.status).slice(0, 2);
  await expect.poll(async () => (await states())[0]).toBe("RUNNING");
  expect((await launch(lab, "s", { sweep, run: "true" })).stderr).toContain("A sweep named s is running");
  await lab.ok("jobs", "preempt", "1");
  await expect.poll(states).toEqual(["SUCCEEDED", "RUNNING"]);
  await lab.ok("sweep", "cancel", "s");
  expect([(await status(lab, "s")).status, await states(), await lab.clusters()]).toEqual([
    "CANCELLED",
    ["SUCCEEDED", "CANCELLED"],
    [],
  ]);
  expect((await launch(lab, "bad", { sweep, setup: "exit 1", run: "true" })).code).toBe(100);
  expect([await status(lab, "bad"), await lab.clusters()]).toMatchObject([
    { status: "FAILED_SETUP", trials: [], best: null },
    [],
  ]);
});

test.each([
  [{ X: { log: [0, 1] } }, /sweep.params.X.log must lie above 0/],
  [{ X: { float: [2, 1] } }, /must be \[lowest, highest\]/],
  [{ "a-b": { int: [1, 2] } }, /is not a variable name/],
  [{}, /is empty/],
  [{ X: { int: [1, 1000] }, Y: { int: [1, 1000] } }, /1000000 points, over the limit/],
])("the parameters %j are refused", async (params, message) => {
  const lab = useLab();
  expect(await launch(lab, "s", { sweep: { metric, search: "grid", params }, run: "true" })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(message),
  });
});

test("the example sweep finds a good rate", async () => {
  const lab = useLab();
  await lab.ok(
    "sweep",
    "launch",
    "--infra",
    "local",
    "--workdir",
    resolve("examples/sweep"),
    resolve("examples/sweep/task.yaml"),
  );
  expect((await status(lab, "descent")).best?.value).toBeLessThan(0.01);
});

test("a later sweep on the same store resumes only the trials whose parameters are the same", async () => {
  const lab = useLab();
  const saved = "$SKYLIFT_CHECKPOINT_DIR/x";
  const run = `echo $value:$(cat ${saved}) >>${lab.path("seen")}; echo $value >${saved}; ${report("1")}`;
  for (const choice of [
    [1, 2],
    [1, 9],
  ]) {
    const sweep = { metric, search: "grid", params: { value: { choice } } };
    await launch(lab, "s", { checkpoint: { store: "swp" }, sweep, run });
  }
  expect(lab.read("seen")).toBe("1:\n2:\n1:1\n9:\n");
  expect(await lab.ok("sweep", "status", "s", "--csv")).toContain("status,value,params.value,");
});
