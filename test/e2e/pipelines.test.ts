import { existsSync, readdirSync } from "node:fs";
import { resolve } from "node:path";
import { expect, test } from "vitest";
import { Skylift } from "../../src/sdk/index.js";
import type { Lab } from "../support/lab.js";
import { awaitFile, useLab } from "../support/use-lab.js";

const launch = (lab: Lab, ...documents: object[]) =>
  lab.start(["jobs", "launch", "--infra", "local", lab.task(...documents)]);
const rows = async (lab: Lab) => (await lab.managed()).map(({ task, status }) => `${task} ${status}`);

test("a file of several tasks runs in order, and each finds all the earlier ones' outputs", async () => {
  const lab = useLab();
  const { code, stdout } = await launch(
    lab,
    { name: "line" },
    { name: "get-data", run: "sleep 0.3; echo data >$SKYLIFT_OUT/a" },
    { name: "quiet", run: "echo $SKYPILOT_TASK_IDS | wc -w" },
    {
      name: "train",
      num_nodes: 2,
      run: "cat $TASK_GET_DATA_OUTPUT_PATH/a >$SKYLIFT_OUT/$SKYPILOT_NODE_RANK; ls $TASK_QUIET_OUTPUT_PATH",
    },
  ).done;
  expect([code, stdout.replace(/ +/, " ")]).toEqual([0, "[quiet] 3\n"]);
  expect(await lab.managed()).toMatchObject(
    ["get-data", "quiet", "train"].map((task) => ({ id: 1, name: "line", task, status: "SUCCEEDED" })),
  );
  await lab.ok("jobs", "download", "1");
  expect(readdirSync(lab.path("out"), { recursive: true }).sort()).toEqual([
    "get-data",
    "get-data/a",
    "train",
    "train/0",
    "train/1",
  ]);
  expect((await lab.run("launch", lab.task({ run: "a" }, { run: "b" }))).stderr).toContain(
    "Run it with `skylift jobs launch`",
  );
});

test("in a graph, independent tasks run at once, a failure stops only what depends on it, and retry reruns just that", async () => {
  const lab = useLab();
  lab.write({ code: "frozen" });
  const task = (name: string, depends_on: unknown, run: string) => ({
    name,
    dependson: depends_on,
    workdir: ".",
    run: `echo ${name} >>${lab.path("ran")}; ${run}`,
  });
  const meet = (own: string, other: string) => `touch ${lab.path(own)}; ${awaitFile(lab.path(other))}`;
  const first = await launch(
    lab,
    task("prep", undefined, "mkdir -p /skylift-edge/a; echo 1 >/skylift-edge/a/x; echo 2 >table.csv"),
    task("left", { prep: [{ from: "/skylift-edge/a", to: "/input", size_gb: 1 }] }, `${meet("l", "r")}; cat /input/x`),
    task("right", { prep: ["table.csv"] }, `${meet("r", "l")}; cat table.csv code; [ -e ${lab.path("fixed")} ]`),
    task("join", ["left", "right"], "true"),
  ).done;
  expect([first.code, first.stdout.split("\n").sort(), existsSync("/skylift-edge")]).toEqual([
    100,
    ["", "[left] 1", "[right] 2", "[right] frozen"],
    false,
  ]);
  expect(await rows(lab)).toEqual(["prep SUCCEEDED", "left SUCCEEDED", "right FAILED", "join CANCELLED"]);
  lab.write({ fixed: "", ran: "", code: "edited" });
  expect(await lab.run("jobs", "retry", "1")).toMatchObject({ code: 0, stdout: "[right] 2\n[right] frozen\n" });
  expect([lab.read("ran"), (await lab.managed()).map(({ recoveries }) => recoveries)]).toEqual([
    "right\njoin\n",
    [0, 0, 0, 0],
  ]);
  expect((await lab.run("jobs", "retry", "1")).stderr).toContain("nothing to retry");
  expect((await lab.run("jobs", "download", "1")).stderr).toContain("left nothing");

  const missing = await launch(
    lab,
    { name: "a", run: "true" },
    { name: "b", depends_on: { a: ["model.pt"] }, run: "true" },
  ).done;
  expect(missing.stderr).toContain(
    "Task a FAILED after 0s: it left nothing at model.pt".replace("0s", /after (\S+):/.exec(missing.stderr)?.[1] ?? ""),
  );
});

test.each([
  [
    [
      { name: "a", depends_on: "b" },
      { name: "b", depends_on: ["a"] },
    ],
    /task.yaml:2:1: .*cycle: a needs b needs a/,
  ],
  [
    [{ name: "prep" }, { name: "b", depends_on: ["perp"] }],
    /No task in this file is named "perp". Did you mean "?prep/,
  ],
  [[{ name: "a-b" }, { name: "a_b", depends_on: "a-b" }], /needs a name of its own/],
  [[{ name: "a" }, { name: "b", workdir: "nowhere" }], /nowhere does not exist/],
])("%j is refused before anything starts", async (tasks, message) => {
  const lab = useLab();
  expect(await launch(lab, ...tasks.map((task) => ({ ...task, run: "true" }))).done).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(message),
  });
  expect(await lab.managed()).toEqual([]);
});

test("a group's tasks run together and know each other, and the others stop once the primary one has ended", async () => {
  const lab = useLab();
  const { code, stdout, stderr } = await launch(
    lab,
    { name: "rl", execution: "parallel", primary_tasks: ["trainer"], termination_delay: "1s" },
    {
      name: "buffer",
      num_nodes: 2,
      run: `touch ${lab.path("up")}; ${awaitFile(lab.path("done"))}; sleep 0.2; touch ${lab.path("late")}; sleep 1000`,
    },
    {
      name: "trainer",
      run: `${awaitFile(lab.path("up"))}; echo $TASK_BUFFER_HOST $TASK_BUFFER_IPS; grep -c " buffer-1.$SKYPILOT_JOBGROUP_NAME$" /etc/hosts; touch ${lab.path("done")}`,
    },
  ).done;
  const named = stderr.includes("no host names") ? 0 : 1;
  expect([code, stdout, existsSync(lab.path("late"))]).toEqual([
    0,
    `[trainer] 127.0.0.1 127.0.0.1 127.0.0.1\n[trainer] ${named}\n`,
    true,
  ]);
  expect([await rows(lab), await lab.clusters()]).toEqual([["buffer CANCELLED", "trainer SUCCEEDED"], []]);

  lab.fakeGpus(["NVIDIA L4, 24000, 0"]);
  const greedy = ["a", "b"].map((name) => ({ name, resources: { accelerators: "L4" }, run: "true" }));
  expect((await launch(lab, { name: "g", execution: "parallel" }, ...greedy).done).stderr).toContain(
    "cannot hold them all",
  );
});

test("the SDK builds the same graphs", async () => {
  const lab = useLab();
  await lab.ok("jobs", "queue");
  const { jobs } = new Skylift({ home: lab.home, cwd: lab.project });
  const job = await jobs.launch(
    {
      name: "built",
      tasks: [
        { name: "a", run: "echo 1 >$SKYLIFT_OUT/x" },
        { name: "b", depends_on: ["a"], run: "cat $TASK_A_OUTPUT_PATH/x" },
      ],
    },
    { overrides: { resources: { infra: "local" } } },
  );
  const seen: string[] = [];
  for await (const event of job.events())
    if (event.type === "output") seen.push(`${event.task}.${event.attempt}: ${Buffer.from(event.bytes)}`);
  expect([seen, await job.wait()]).toMatchObject([
    ["1.1: 1\n"],
    { name: "built", status: "SUCCEEDED", tasks: [{ depends_on: [] }, { depends_on: [0] }] },
  ]);
  expect([await job.download(lab.path("got"), { task: "a" }), (await jobs.get("built")).id]).toEqual([
    [lab.path("got")],
    job.id,
  ]);
});

test("the example pipeline runs", async () => {
  const lab = useLab();
  await lab.ok(
    "jobs",
    "launch",
    "--infra",
    "local",
    resolve("examples/pipeline/pipeline.yaml"),
    "--outputs-dir",
    "out",
  );
  expect(lab.read("out/mean/mean")).toBe("50.5\n");
});

test("a store that is not persistent lasts from a pipeline's first task to its last", async () => {
  const lab = useLab();
  const file_mounts = { "~/s": { name: "scratch", persistent: false } };
  const done = await launch(
    lab,
    { file_mounts, run: "echo 1 >~/s/a" },
    { run: "true" },
    { file_mounts, run: "cat ~/s/a" },
  ).done;
  expect(done).toMatchObject({ code: 0, stdout: "[2] 1\n" });
  await expect.poll(() => lab.json("storage", "ls")).toEqual([]);
});
