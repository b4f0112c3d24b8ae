import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { a100, isAlive, processesWith } from "../support/lab.js";
import { awaitFile, useLab } from "../support/use-lab.js";

test("asking for a GPU that nobody has lists what there is", async () => {
  const lab = useLab();
  lab.fakeGpus(["Tesla T4, 15360, 0"]);
  const { code, stderr } = await lab.run("launch", "--gpus", "A100", "--retry-until-up", "true");
  expect(code).toBe(1);
  expect(stderr).toMatch(/Nothing here can give 1 node with A100:1. There is:\n {2}local: \d+ CPUs?, \d+ GB, T4:1\n/);
  expect(await lab.clusters()).toEqual([]);
});

test("clusters never share a GPU, and one can wait for another's", async () => {
  const lab = useLab();
  lab.fakeGpus([a100, a100]);
  const launch = (name: string, ...flags: string[]) =>
    lab.start(["launch", "-c", name, "--gpus", "A100", ...flags, "echo $CUDA_VISIBLE_DEVICES"]);
  const both = await Promise.all([launch("a").done, launch("b").done]);
  expect(both.map(({ stdout }) => stdout).sort()).toEqual(["0\n", "1\n"]);
  expect(await lab.json("gpus", "a100")).toEqual([
    { name: "A100", memory_gb: 40, count: 2, free: 0, infra: "local", host: "local" },
  ]);
  expect(await launch("c").done).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/no room now.*A100:2 \(0 free\)/s),
  });
  const patient = launch("c", "--retry-until-up");
  await expect.poll(patient.stderr).toContain("Trying again");
  await lab.ok("stop", "b", "-y");
  expect(await patient.done).toMatchObject({ code: 0, stdout: both[1]?.stdout });
  expect(await lab.run("start", "b")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Other clusters now hold"),
  });
});

test("a job that a cluster could never run is refused at once", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "--num-nodes", "2");
  for (const flags of [
    ["--num-nodes", "3"],
    ["--gpus", "T4"],
    ["--cpus", "9999"],
    ["--infra", "ssh/other"],
  ]) {
    expect(await lab.run("exec", "c", ...flags, "true")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("but cluster c has 2 nodes on local"),
    });
  }
  expect(await lab.jobs("c")).toEqual([]);
});

test("a field that cannot be honoured is refused or warned about by name", async () => {
  const lab = useLab();
  const refused = await lab.run(
    "launch",
    lab.task({ run: "true", volumes: { "/v": "disk" }, service: { replicas: 1 } }),
  );
  expect([
    refused.code,
    refused.stderr.match(/task.yaml:\d+:\d+: [\w./]+/g)?.map((line) => line.split(" ")[1]),
  ]).toEqual([1, ["volumes", "service"]]);
  const task = lab.task({
    run: "true",
    resources: { cloud: "aws", image_id: "docker:x", use_spot: true, disk_size: 50 },
    config: { docker: { run_options: ["-x"] } },
  });
  expect((await lab.run("launch", task)).stderr).toContain("no provider for aws");
  expect((await lab.run("launch", task, "--infra", "local")).stderr).toContain(
    "resources.image_id cannot be honoured on local",
  );
  expect(await lab.clusters()).toEqual([]);
  const { code, stderr } = await lab.run("launch", task, "--infra", "local", "--image-id", "none");
  expect([code, stderr.match(/\S+(?= has no effect)/g)]).toEqual([
    0,
    ["resources.use_spot", "resources.disk_size", "config.docker"],
  ]);
});

test("a dry run shows the offer and makes nothing", async () => {
  const lab = useLab();
  const offer = {
    infra: "local",
    instance_type: expect.stringMatching(/^1CPU--\d+GB$/),
    use_spot: false,
    hourly_cost: 0,
  };
  expect(await lab.json("launch", "--dryrun", "--cpus", "1", "true")).toMatchObject({ offers: [offer] });
  expect(await lab.clusters()).toEqual([]);
});

test("down leaves no process and no file, but keeps the logs and frees the name", async () => {
  const lab = useLab();
  const daemon = (name: string) => `nohup sleep 1000 >/dev/null 2>&1 & echo $! > ${lab.path(name)}`;
  await lab.ok(
    "launch",
    "-c",
    "c",
    lab.task({ setup: daemon("of-setup"), run: `${daemon("of-run")}; mkdir -p ro/x; chmod 500 ro; echo first` }),
  );
  await lab.ok("exec", "c", "-d", `${daemon("running")}; echo second; wait`);
  await expect.poll(() => lab.read("running")).toMatch(/\d\n/);
  const alive = () => ["of-setup", "of-run", "running"].map((name) => isAlive(Number(lab.read(name))));
  expect(alive()).toEqual([true, true, true]);
  expect(await lab.run("down", "c")).toMatchObject({ code: 1, stderr: expect.stringContaining("Pass -y") });
  expect((await lab.start(["down", "[a-c]*"], { input: "y\n" }).done).code).toBe(0);
  expect([alive(), processesWith(join(lab.home, "nodes")), readdirSync(join(lab.home, "nodes"))]).toEqual([
    [false, false, false],
    [],
    [],
  ]);
  expect([await lab.clusters(), await lab.statuses("c"), await lab.ok("logs", "c", "1")]).toEqual([
    [],
    ["SUCCEEDED", "CANCELLED"],
    "first\n",
  ]);
  expect([await lab.ok("launch", "-c", "c", "ls; echo anew"), await lab.ok("logs", "c", "1")]).toEqual([
    "anew\n",
    "anew\n",
  ]);
});

test("stop ends the processes and keeps the files, and start or launch brings the cluster back", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "echo kept > file");
  await lab.ok("stop", "c", "-y");
  expect([(await lab.clusters())[0]?.status, processesWith(join(lab.home, "nodes"))]).toEqual(["STOPPED", []]);
  expect((await lab.run("exec", "c", "true")).stderr).toContain("Run `skylift start c` first");
  await lab.ok("start", "c");
  expect(await lab.ok("exec", "c", "cat file")).toBe("kept\n");
  await lab.ok("stop", "c", "-y");
  expect(await lab.ok("launch", "-c", "c", "cat file")).toBe("kept\n");
  await lab.ok("stop", "c", "-y");
  await lab.ok("down", "c", "-y");
  expect(readdirSync(join(lab.home, "nodes"))).toEqual([]);
});

test("the idle clock does not run during setup, or while a shell is open", async () => {
  const lab = useLab();
  await lab.ok(
    "launch",
    "-c",
    "c",
    "-d",
    "-i",
    "0.01",
    "--down",
    lab.task({ setup: awaitFile(lab.path("go")), run: "echo ran" }),
  );
  const shell = lab.start(["shell", "c", `echo open; ${awaitFile(lab.path("leave"))}; exit 5`]);
  await expect.poll(shell.stdout).toBe("open\n");
  await sleep(1500);
  expect(await lab.statuses("c")).toEqual(["SETTING_UP"]);
  lab.write({ go: "" });
  expect(await lab.ok("logs", "c")).toBe("ran\n");
  await sleep(1500);
  expect(await lab.clusters()).toMatchObject([{ status: "UP" }]);
  lab.write({ leave: "" });
  expect((await shell.done).code).toBe(5);
  await expect.poll(() => lab.clusters()).toEqual([]);
});

test("autostop can be set, cancelled and left to fire, also across a restart of the server", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", lab.task({ resources: { autostop: "2h" }, run: "true" }));
  expect((await lab.clusters())[0]?.autostop).toEqual({ idle_minutes: 120, down: false, wait_for: "jobs_and_ssh" });
  await lab.ok("autostop", "c", "--cancel");
  expect((await lab.clusters())[0]?.autostop).toBeNull();
  await lab.ok("autostop", "c", "-i", "0.03");
  await lab.killServer();
  await expect.poll(() => lab.clusters()).toMatchObject([{ status: "STOPPED" }]);
});

test("launch --down takes the cluster down after bringing the outputs back", async () => {
  const lab = useLab();
  expect(
    (await lab.run("launch", "--down", "--outputs-dir", "results", "echo 1 > $SKYLIFT_OUT/partial; exit 1")).code,
  ).toBe(100);
  expect([await lab.clusters(), existsSync(lab.path("results/partial"))]).toEqual([[], true]);
});

test("a shell sees only the cluster's GPUs", async () => {
  const lab = useLab();
  lab.fakeGpus([a100, a100]);
  for (const name of ["a", "b"]) await lab.ok("launch", "-c", name, "--gpus", "A100");
  expect(await lab.ok("shell", "b", "echo $CUDA_VISIBLE_DEVICES")).toBe("1\n");
  expect(await lab.run("launch", "b", "task.yaml")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("launch -c b task.yaml"),
  });
});
