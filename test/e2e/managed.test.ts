import { once } from "node:events";
import { existsSync, readdirSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { dirname, join, resolve } from "node:path";
import { json } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import type { ManagedJobInfo } from "../../src/sdk/index.js";
import { type Lab, processesWith } from "../support/lab.js";
import { killNode } from "../support/managed.js";
import { awaitFile, useLab } from "../support/use-lab.js";

const launch = (lab: Lab, fields: object, ...flags: string[]) =>
  lab.start(["jobs", "launch", "--infra", "local", lab.task(fields), ...flags]);
const statuses = async (lab: Lab) => (await lab.managed()).map(({ status }) => status);
const timeline = async (lab: Lab, id: number): Promise<ManagedJobInfo> =>
  JSON.parse((await lab.run("jobs", "logs", String(id), "--timeline", "--json")).stdout);
const ends = async (lab: Lab, id: number) => (await timeline(lab, id)).tasks[0]?.attempts.map(({ end }) => end);
/** Waits, except in the given attempt. */
const holdUntil = (attempt: number): string => `[ $SKYLIFT_ATTEMPT = ${attempt} ] || { sleep 1000 & wait; }`;

test("a managed job gets a cluster, runs, gives it up, and keeps its logs and outputs", async () => {
  const lab = useLab();
  const done = await launch(
    lab,
    { name: "hello", setup: "echo set", run: "echo $SKYPILOT_MANAGED_JOB_ID; echo 1 >$SKYLIFT_OUT/a" },
    "--outputs-dir",
    "got",
  ).done;
  expect([done.code, done.stdout, lab.read("got/a"), await lab.clusters()]).toEqual([0, "set\n1\n", "1\n", []]);
  expect(await lab.managed()).toMatchObject([
    { id: 1, name: "hello", task: "hello", status: "SUCCEEDED", recoveries: 0, cluster: "job-1-hello" },
  ]);
  expect([await lab.ok("jobs", "logs", "-n", "hello", "--raw"), readdirSync(join(lab.home, "nodes"))]).toEqual([
    "1\n",
    [],
  ]);
  expect((await launch(lab, { run: "exit 7" }).done).code).toBe(100);
  expect((await launch(lab, { setup: "exit 1", run: "true" }).done).code).toBe(100);
  expect(await lab.managed()).toMatchObject([{}, { status: "FAILED", exit_code: 7 }, { status: "FAILED_SETUP" }]);
  expect([(await lab.run("jobs", "logs", "9")).code, (await lab.run("jobs", "download", "2")).stderr]).toEqual([
    102,
    expect.stringContaining("left nothing"),
  ]);
  expect(await launch(lab, { run: "true", resources: { accelerators: "H100" } }).done).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Nothing here can give"),
  });
});

test("a pre-empted job resumes from its last commit, with the files and the id that it was submitted with", async () => {
  const lab = useLab();
  lab.write({ note: "original" });
  const run = `cd $SKYLIFT_CHECKPOINT_DIR; trap 'echo noticed >>log; skylift checkpoint commit; exit 0' TERM
    echo $SKYLIFT_ATTEMPT $(cat ~/sky_workdir/note) $(cat log 2>/dev/null); echo $SKYPILOT_TASK_ID >>${lab.path("ids")}
    echo $SKYLIFT_ATTEMPT >>log; skylift checkpoint commit; echo uncommitted >>log; echo $SKYLIFT_ATTEMPT >$SKYLIFT_OUT/by-$SKYLIFT_ATTEMPT; echo ready; ${holdUntil(3)}`;
  const client = launch(lab, { workdir: ".", checkpoint: true, run }, "--outputs-dir", "got");
  await expect.poll(client.stdout).toBe("1 original\nready\n");
  lab.write({ note: "edited" });
  await lab.ok("jobs", "preempt", "1");
  await expect.poll(client.stdout).toContain("2 original 1\nready\n");
  // Its trap exits with 0, which is no success.
  await lab.ok("jobs", "preempt", "1", "--notice", "60");
  expect(await client.done).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("3 original 1 2 uncommitted noticed\n"),
  });
  expect([await lab.managed(), await ends(lab, 1)]).toMatchObject([
    [{ status: "SUCCEEDED", recoveries: 2 }],
    ["lost", "lost", "succeeded"],
  ]);
  expect([new Set(lab.read("ids").trim().split("\n")).size, readdirSync(lab.path("got"))]).toEqual([1, ["by-3"]]);
  expect(await lab.ok("jobs", "logs", "1", "--attempt", "1")).toBe("1 original\nready\n");
  expect((await lab.run("jobs", "logs", "1", "--timeline")).stdout).toMatch(
    /1 +job-1 .*lost +node 0 \(local\) was pre-empted/,
  );
  await expect.poll(() => readdirSync(join(lab.home, "frozen"))).toEqual([]);
});

test("only a lost node is replaced and set up again, and its peer's failure is not taken for the program's", async () => {
  const lab = useLab();
  const run = `echo $SKYLIFT_NODE_DIR >${lab.path("dir")}$SKYLIFT_ATTEMPT-$SKYPILOT_NODE_RANK; echo up
    [ $SKYLIFT_ATTEMPT = 2 ] && exit; [ $SKYPILOT_NODE_RANK = 1 ] && sleep 1000; ${awaitFile(lab.path("peer-gone"))}; exit 1`;
  const client = launch(lab, { num_nodes: 2, setup: `echo $SKYPILOT_SETUP_NODE_RANK >>${lab.path("setups")}`, run });
  await expect.poll(() => client.stdout().match(/up/g)?.length).toBe(2);
  await lab.killServer();
  lab.write({ "peer-gone": "" });
  killNode(lab.read("dir1-1").trim());
  expect((await client.done).code).toBe(0);
  expect([lab.read("dir2-0") === lab.read("dir1-0"), lab.read("dir2-1") === lab.read("dir1-1")]).toEqual([true, false]);
  expect([lab.read("setups").split("\n").sort(), await ends(lab, 1), readdirSync(join(lab.home, "nodes"))]).toEqual([
    ["", "0", "1", "1"],
    ["lost", "succeeded"],
    [],
  ]);
});

test("a node that shuts down is lost, even if the program ends well on the signal; so is a cluster that is taken down", async () => {
  const lab = useLab();
  const client = launch(lab, { run: `trap 'exit 0' TERM; echo $SKYLIFT_ATTEMPT; ${holdUntil(3)}` });
  await expect.poll(client.stdout).toBe("1\n");
  killNode(dirname((await lab.clusters())[0]?.nodes[0]?.home ?? ""), "SIGTERM");
  await expect.poll(client.stdout).toContain("2\n");
  const { cluster } = (await lab.managed())[0] ?? {};
  expect((await lab.run("exec", cluster ?? "", "true")).stderr).toContain("belongs to a managed job");
  await lab.ok("down", cluster ?? "", "-y");
  expect([(await client.done).code, await ends(lab, 1)]).toEqual([0, ["lost", "lost", "succeeded"]]);
});

test("a program's own failure is retried only as job_recovery says", async () => {
  const lab = useLab();
  const attempts = async (run: string, job_recovery?: object) => {
    await launch(lab, { resources: { job_recovery }, run }).done;
    return ((await lab.managed()).at(-1)?.recoveries ?? Number.NaN) + 1;
  };
  for (const suicide of ["kill -9 $$", "kill -9 0", "kill 0", "exit 255"])
    expect([suicide, await attempts(suicide)]).toEqual([suicide, 1]);
  expect(await attempts("exit 1", { max_restarts_on_errors: 2 })).toBe(3);
  expect(
    await attempts("[ $SKYLIFT_ATTEMPT -gt 2 ] || exit 33; exit 1", {
      max_restarts_on_errors: 1,
      recover_on_exit_codes: [33],
    }),
  ).toBe(4);
  expect(new Set(await statuses(lab))).toEqual(new Set(["FAILED"]));
});

test("limits.runtime holds across attempts", async () => {
  const lab = useLab();
  const done = await launch(lab, {
    limits: { runtime: "2s" },
    resources: { job_recovery: { max_restarts_on_errors: 9 } },
    run: "echo try; sleep 1.3; exit 1",
  }).done;
  expect([done.stdout, await lab.managed()]).toMatchObject([
    "try\ntry\n",
    [{ status: "FAILED", reason: "it reached limits.runtime (2s)" }],
  ]);
});

test("the highest priority goes first, and a job that waits for a GPU holds no slot", async () => {
  const lab = useLab({ config: { jobs: { max_launching: 1, max_alive: 2 } } });
  lab.fakeGpus(["NVIDIA L4, 24000, 0"]);
  const submit = (name: string, resources: object, run = "true") =>
    launch(lab, { name, resources, run: `echo ${name} >>${lab.path("order")}; ${run}` }, "-d").done;
  await submit("holder", { accelerators: "L4" }, awaitFile(lab.path("go")));
  for (const [name, priority] of [
    ["low", -5],
    ["plain", 0],
    ["high", 5],
  ] as const)
    await submit(name, { accelerators: "L4", priority });
  await submit("cpu", { priority: -9 }, awaitFile(lab.path("go-cpu")));
  await submit("third", {});
  await expect.poll(() => statuses(lab)).toEqual(["RUNNING", "PENDING", "PENDING", "PENDING", "RUNNING", "PENDING"]);
  expect((await lab.managed()).at(-1)?.reason).toBe("jobs.max_alive (2) is reached");
  await lab.ok("jobs", "cancel", "-n", "third");
  await lab.killServer();
  lab.write({ "go-cpu": "" });
  await expect.poll(async () => (await lab.managed())[1]?.reason).toContain("no room now for 1 node with L4");
  lab.write({ go: "" });
  await lab.ok("jobs", "logs", "2");
  expect(lab.read("order")).toBe("holder\ncpu\nhigh\nplain\nlow\n");
});

test("cancel in any phase leaves no node, and a restarted server runs nothing twice", async () => {
  const lab = useLab();
  await launch(lab, { run: `echo ran >>${lab.path("runs")}; sleep 987.6` }, "-d").done;
  await launch(lab, { setup: "sleep 987.6", run: "true" }, "-d").done;
  await expect.poll(() => statuses(lab)).toEqual(["RUNNING", "STARTING"]);
  await lab.killServer();
  await expect.poll(() => statuses(lab)).toEqual(["RUNNING", "STARTING"]);
  expect(lab.read("runs")).toBe("ran\n");
  await Promise.all([
    lab.ok("jobs", "preempt", "1", "--notice", "600"),
    launch(lab, { run: "sleep 987.6" }, "--num-jobs", "3").done,
  ]);
  await lab.ok("jobs", "cancel", "--all");
  expect([await statuses(lab), await lab.clusters(), processesWith("sleep 987.6")]).toEqual([
    Array(5).fill("CANCELLED"),
    [],
    [],
  ]);
  expect([readdirSync(join(lab.home, "nodes")), (await lab.run("jobs", "logs", "1")).code]).toEqual([[], 103]);
});

test("the webhook hears of the end, though it fails at first, and neither it nor a secret is stored in the clear", async () => {
  const lab = useLab();
  const bodies: unknown[] = [];
  const receiver = createServer(async (request, response) => {
    bodies.push(await json(request));
    response.writeHead(bodies.length === 1 ? 500 : 200).end();
  }).listen(0, "127.0.0.1");
  onTestFinished(() => void receiver.close());
  await once(receiver, "listening");
  const url = `http://127.0.0.1:${(receiver.address() as AddressInfo).port}/hook-marker`;
  const done = await launch(
    lab,
    { name: "told", run: "echo $TOKEN | wc -c; exit 2" },
    "--webhook",
    url,
    "--secret",
    "TOKEN=secret-marker",
  ).done;
  await expect.poll(() => bodies.length).toBe(2);
  expect(bodies[1]).toMatchObject({
    event: "job.ended",
    id: 1,
    name: "told",
    status: "FAILED",
    tasks: [{ exit_code: 2 }],
  });
  expect([
    done.stdout.trim(),
    lab.filesHolding("-marker"),
    (await lab.run("jobs", "retry", "1")).stdout.trim(),
  ]).toEqual(["14", [], "14"]);
  expect((await launch(lab, { run: "true" }, "--webhook", "ftp://x").done).stderr).toContain("must be a URL");
});

test("a pool's workers are set up once, take jobs in turn, are replaced when lost or updated, and go down with it", async () => {
  const lab = useLab();
  const pool = (setup: string) =>
    lab.task({
      name: "warm",
      resources: { infra: "local" },
      pool: { workers: 2 },
      setup: `echo ${setup} | tee ~/version >>${lab.path("setups")}`,
    });
  const workers = async () =>
    (await lab.json<{ workers: { status: string; version: number }[] }[]>("jobs", "pool", "status"))[0]?.workers.map(
      ({ status, version }) => `${status} ${version}`,
    );
  await lab.ok("jobs", "pool", "apply", pool("one"));
  await lab.ok(
    "jobs",
    "launch",
    "-p",
    "warm",
    "--num-jobs",
    "5",
    `echo $SKYPILOT_JOB_RANK/$SKYPILOT_NUM_JOBS >>${lab.path("ranks")}`,
  );
  await expect.poll(() => statuses(lab)).toEqual(Array(5).fill("SUCCEEDED"));
  await expect.poll(workers).toEqual(["READY 1", "READY 1"]);
  expect([lab.read("setups"), lab.read("ranks").trim().split("\n").sort()]).toEqual([
    "one\none\n",
    ["0/5", "1/5", "2/5", "3/5", "4/5"],
  ]);

  const client = lab.start(["jobs", "launch", "-p", "warm", `cat ~/version; ${holdUntil(2)}`]);
  await expect.poll(client.stdout).toBe("one\n");
  await lab.ok("jobs", "preempt", "6");
  expect(await client.done).toMatchObject({ code: 0, stdout: "one\none\n" });
  await lab.ok("jobs", "pool", "apply", pool("two"));
  await expect.poll(workers).toEqual(["READY 2", "READY 2"]);
  await lab.ok("jobs", "pool", "apply", "-p", "warm", "--workers", "1");
  await expect.poll(workers).toEqual(["READY 2"]);
  await lab.ok("jobs", "launch", "-d", "-p", "warm", "--num-jobs", "2", "sleep 1000");
  await expect.poll(async () => (await statuses(lab)).slice(6)).toEqual(["RUNNING", "PENDING"]);
  await lab.ok("jobs", "pool", "down", "warm", "-y");
  expect([(await statuses(lab)).slice(6), await lab.clusters()]).toEqual([["CANCELLED", "CANCELLED"], []]);
  expect((await lab.run("jobs", "launch", "-p", "warm", "true")).stderr).toContain("There is no pool named warm");
});

test("a pool grows from nothing with its queue, shares a worker among sized jobs, and shrinks again", async () => {
  const lab = useLab();
  const pool = { min_workers: 0, max_workers: 2, upscale_delay_seconds: 0, downscale_delay_seconds: 0.5 };
  await lab.ok("jobs", "pool", "apply", "-p", "p", lab.task({ resources: { infra: "local", cpus: 1 }, pool }));
  await lab.ok("jobs", "launch", "-p", "p", "--cpus", "0.5", "--num-jobs", "5", awaitFile(lab.path("go")));
  await expect.poll(() => statuses(lab)).toEqual(["RUNNING", "RUNNING", "RUNNING", "RUNNING", "PENDING"]);
  expect(await lab.clusters()).toMatchObject([{ managed_by: "pool 1" }, { managed_by: "pool 1" }]);
  lab.write({ go: "" });
  await expect.poll(() => lab.clusters()).toEqual([]);

  await lab.ok(
    "jobs",
    "pool",
    "apply",
    "-p",
    "p",
    lab.task({ resources: { infra: "local" }, setup: "echo broken; exit 1" }),
  );
  expect(await lab.run("jobs", "launch", "-p", "p", `touch ${lab.path("ran")}`)).toMatchObject({
    code: 100,
    stderr: expect.stringContaining("workers cannot be set up"),
  });
  expect([(await lab.run("jobs", "pool", "logs", "p")).stdout, existsSync(lab.path("ran"))]).toEqual([
    "broken\n",
    false,
  ]);
});

test("a job's workdir that replaces its pool's gets a warning", async () => {
  const lab = useLab();
  lab.write({ "a/x": "", "b/x": "" });
  await lab.ok("jobs", "pool", "apply", "-p", "p", lab.task({ resources: { infra: "local" }, workdir: "a" }));
  const { stderr } = await lab.run("jobs", "launch", "-p", "p", "--workdir", "b", "true");
  expect(stderr).toContain("replaces pool p's");
});

test("a job cannot write to a built-in store of its own node, which would go with the node", async () => {
  const lab = useLab();
  const run = `env -u SKYLIFT_HOME ${process.execPath} ${resolve("dist/cli.cjs")} checkpoint ls skylift://res`;
  const { code, stdout, stderr } = await lab.run("jobs", "launch", "--infra", "local", run);
  expect([code, stdout + stderr]).toEqual([100, expect.stringContaining("Mount it with file_mounts")]);
});
