import { existsSync } from "node:fs";
import { expect, test } from "vitest";
import { a100, isAlive, processesWith } from "../support/lab.js";
import { awaitFile, useLab } from "../support/use-lab.js";

test("with nothing set up, a task runs on local after saying so", async () => {
  const lab = useLab();
  const { code, stdout, stderr } = await lab.run("launch", "echo", "hello");
  expect([code, stdout]).toEqual([0, "hello\n"]);
  expect(stderr).toMatch(/^No other compute is set up, so this runs on local/);
  expect(await lab.clusters()).toMatchObject([
    {
      name: expect.stringMatching(/^sky-[\da-f]{4}-\w+$/),
      status: "UP",
      infra: "local",
      num_nodes: 1,
      nodes: [{ rank: 0, ip: "127.0.0.1" }],
    },
  ]);
});

test("scripts get SkyPilot's variables and their twins, a home of their own, and what setup left in ~/.bashrc", async () => {
  const lab = useLab();
  const setup = `echo "$SKYPILOT_SETUP_NODE_RANK $SKYLIFT_NUM_NODES" $SKYPILOT_SETUP_NODE_IPS > ~/seen
    echo 'export ADDED=yes; alias greet="echo hi"' >> ~/.bashrc; export LOST=yes`;
  const run = `false
    greet; cat ~/seen; pwd; node -p 'JSON.stringify(process.env)'`;
  await lab.ok("launch", "-c", "c", lab.task({ num_nodes: 2, setup, run }));
  const homes = (await lab.clusters())[0]?.nodes.map(({ home }) => home) ?? [];
  expect(new Set([...homes, lab.userHome]).size).toBe(3);
  const [greeting, seen, folder, json = ""] = (await lab.ok("logs", "c", "--raw", "--rank", "1")).split("\n");
  expect([greeting, seen, folder]).toEqual(["hi", "1 2 127.0.0.1 127.0.0.1", `${homes[1]}/sky_workdir`]);
  const env = JSON.parse(json);
  const expected = {
    NODE_RANK: "1",
    NUM_NODES: "2",
    NODE_IPS: "127.0.0.1\n127.0.0.1",
    NUM_GPUS_PER_NODE: "0",
    INTERNAL_JOB_ID: "1",
  };
  for (const [name, value] of Object.entries(expected)) {
    expect([env[`SKYPILOT_${name}`], env[`SKYLIFT_${name}`]]).toEqual([value, value]);
  }
  expect(env).toMatchObject({
    ADDED: "yes",
    HOME: homes[1],
    PYTHONUNBUFFERED: "1",
    CUDA_VISIBLE_DEVICES: "",
    SKYLIFT_ATTEMPT: "1",
  });
  expect(env.LOST).toBeUndefined();
  expect(env.SKYPILOT_TASK_ID).toMatch(/^sky-\d{4}(-\d\d){5}-\d{6}_c_1$/);
  expect(JSON.parse(env.SKYPILOT_CLUSTER_INFO)).toEqual({
    cluster_name: "c",
    cloud: "local",
    region: null,
    zone: null,
  });
});

test("run waits for setup on every node, and so does a later job", async () => {
  const lab = useLab();
  const setup = `[ $SKYPILOT_SETUP_NODE_RANK = 0 ] || { ${awaitFile(lab.path("go"))}; touch ${lab.path("slow")}; }`;
  const run = `test -e ${lab.path("slow")}`;
  await lab.ok("launch", "-c", "c", "-d", lab.task({ num_nodes: 2, setup, run }));
  await lab.ok("exec", "c", "-d", run);
  await expect.poll(() => lab.statuses("c")).toEqual(["SETTING_UP", "PENDING"]);
  lab.write({ go: "" });
  await expect.poll(() => lab.statuses("c")).toEqual(["SUCCEEDED", "SUCCEEDED"]);
});

test("exit codes are SkyPilot's, and the script's own is recorded", async () => {
  const lab = useLab();
  const code = async (...args: string[]) => (await lab.run(...args)).code;
  expect(await code("launch", "-c", "c", "exit 7")).toBe(100);
  expect(await code("exec", "c", "kill -SEGV $$")).toBe(100);
  expect(await code("launch", "-c", "c", lab.task({ setup: "exit 4", run: `touch ${lab.path("ran")}` }))).toBe(100);
  expect(await code("exec", "c", "-d", "sleep 100")).toBe(0);
  expect([await code("logs", "c", "4", "--status"), await code("logs", "c", "4", "--no-follow")]).toEqual([101, 101]);
  expect(await code("cancel", "c", "4")).toBe(0);
  expect([await code("logs", "c", "1"), await code("logs", "c", "4"), await code("logs", "c", "9")]).toEqual([
    100, 103, 102,
  ]);
  expect([
    await code("logs", "c", "--bogus"),
    await code("logs", "c", "x"),
    await code("exec", "nowhere", "true"),
  ]).toEqual([2, 2, 1]);
  expect((await lab.jobs("c")).map(({ status, exit_code }) => [status, exit_code])).toEqual([
    ...[
      ["FAILED", 7],
      ["FAILED", 139],
      ["FAILED_SETUP", 4],
      ["CANCELLED", null],
    ],
  ]);
  expect(existsSync(lab.path("ran"))).toBe(false);
});

test("one rank's failure ends the rest, and is the one that is named", async () => {
  const lab = useLab();
  const run = `if [ $SKYPILOT_NODE_RANK = 1 ]; then ${awaitFile(lab.path("pid0"))}; ${awaitFile(lab.path("pid2"))}; echo "out of cheese" >&2; exit 3; fi
    sleep 1000 & echo $! > ${lab.path("pid")}$SKYPILOT_NODE_RANK; wait`;
  const { code, stderr } = await lab.run("launch", "-c", "c", "--num-nodes", "3", run);
  expect(code).toBe(100);
  expect(stderr).toMatch(
    /rank 1 on node 1 \(local\) was the first to fail, with exit code 3. Skylift stopped ranks 0, 2.\nIts last lines:\n {2}\| out of cheese/,
  );
  expect((await lab.jobs("c"))[0]).toMatchObject({
    exit_code: 3,
    ranks: [{ stopped: true }, { stopped: false, exit_code: 3 }, { stopped: true }],
  });
  expect(["pid0", "pid2"].map((file) => isAlive(Number(lab.read(file))))).toEqual([false, false]);
  await lab.ok("exec", "c", "--num-nodes", "3", "--cpus", String((await lab.clusters())[0]?.cpus), "true");
});

test("cancel warns, waits, then kills every descendant, and keeps all the output", async () => {
  const lab = useLab({ config: { timeouts: { cancel_grace: "2s" } } });
  const tag = `1000.${process.pid}`;
  const run = `trap 'sleep 0.5; echo saved; exit 0' TERM
    (sleep ${tag} &)
    (env -i "$(command -v perl)" -MPOSIX -e 'fork && exit; setsid; $SIG{TERM} = "IGNORE"; chdir "/"; sleep ${tag}' >/dev/null 2>&1 &)
    nohup bash -c 'trap "" TERM; sleep ${tag}; :' >/dev/null 2>&1 &
    for ((n = 1; ; n++)); do echo $n; echo $n >> ${lab.path("written")}; sleep 0.02; done`;
  await lab.ok("launch", "-c", "c");
  for (const job of ["1", "2"]) {
    lab.write({ written: "" });
    await lab.ok("exec", "c", "-d", lab.task({ run }));
    await expect.poll(() => processesWith(tag).length).toBe(4);
    await expect.poll(() => lab.read("written")).toContain("\n10\n");
    await lab.ok("cancel", "c", job);
    expect(processesWith(tag)).toEqual([]);
    const { code, stdout } = await lab.run("logs", "c", job);
    expect([code, stdout.startsWith(lab.read("written")), stdout.endsWith("saved\n")]).toEqual([103, true, true]);
  }
});

test("a queued job can be cancelled, and never starts", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "-d", "--cpus", "1", "sleep 100");
  await lab.ok("exec", "c", "-d", `touch ${lab.path("ran")}`);
  await lab.ok("cancel", "c", "--all");
  await lab.ok("exec", "c", "true");
  expect([await lab.statuses("c"), existsSync(lab.path("ran"))]).toEqual([
    ["CANCELLED", "CANCELLED", "SUCCEEDED"],
    false,
  ]);
});

test("limits.runtime ends a job, even with no server", async () => {
  const lab = useLab();
  const run = `trap 'echo warned; exit 0' TERM; (sleep 1000 & echo $! > ${lab.path("pid")}); sleep 1000 & wait`;
  await lab.ok("launch", "-c", "c", "-d", lab.task({ limits: { runtime: "3s" }, run }));
  await expect.poll(() => lab.read("pid")).toMatch(/\d\n/);
  await lab.killServer();
  await expect.poll(() => isAlive(Number(lab.read("pid")))).toBe(false);
  expect(await lab.run("logs", "c")).toMatchObject({
    code: 100,
    stdout: "warned\n",
    stderr: expect.stringContaining("it reached limits.runtime (3s)"),
  });
});

test("Ctrl-C detaches and says how to reattach", async () => {
  const lab = useLab();
  const client = lab.start(["launch", "-c", "c", `echo begun; ${awaitFile(lab.path("go"))}; echo finished`]);
  await expect.poll(client.stdout).toBe("begun\n");
  client.child.kill("SIGINT");
  expect(await client.done).toMatchObject({ code: 130, stderr: expect.stringContaining("skylift logs c 1") });
  lab.write({ go: "" });
  expect(await lab.ok("logs", "c", "1")).toBe("begun\nfinished\n");
});

test.each([1, 2])("the queue of %i node(s) allots whole GPUs and fractions", async (nodes) => {
  const lab = useLab();
  lab.fakeGpus(Array(2 * nodes).fill(a100));
  await lab.ok("launch", "-c", "c", "--gpus", "A100:2", "--num-nodes", String(nodes));
  const run = `echo $CUDA_VISIBLE_DEVICES $SKYPILOT_NUM_GPUS_PER_NODE; ${awaitFile(lab.path("go"))}`;
  for (const gpus of ["A100:0.5", "a100", "A100:0.5", "A100:2"]) {
    await lab.ok("exec", "c", "-d", "--gpus", gpus, "--cpus", "0.1", "--num-nodes", String(nodes), run);
  }
  await expect.poll(() => lab.statuses("c")).toEqual(["RUNNING", "RUNNING", "RUNNING", "PENDING"]);
  lab.write({ go: "" });
  const seen = [];
  for (const job of "1234") seen.push(await lab.ok("logs", "c", job, "--raw", "--rank", "0"));
  expect(seen).toEqual(["0 1\n", "1 1\n", "0 1\n", "0,1 2\n"]);
});

test("a framework starts a rank for each GPU, and each job has a port of its own", async () => {
  const lab = useLab();
  lab.fakeGpus(Array(4).fill(a100));
  const run = "echo $RANK/$WORLD_SIZE $LOCAL_RANK $SKYPILOT_NODE_RANK $CUDA_VISIBLE_DEVICES $MASTER_ADDR:$MASTER_PORT";
  const lines = (
    await lab.ok(
      "launch",
      "-c",
      "c",
      lab.task({ framework: "torch", num_nodes: 2, resources: { accelerators: "A100:2" }, run }),
    )
  )
    .trim()
    .split("\n");
  const address = lines[0]?.split(" ").at(-1);
  expect(address).toMatch(/^127.0.0.1:\d{5}$/);
  expect(lines.sort()).toEqual(
    ["0] 0/4 0 0 0,1", "1] 1/4 1 0 0,1", "2] 2/4 0 1 2,3", "3] 3/4 1 1 2,3"].map((line) => `[rank ${line} ${address}`),
  );

  const task = lab.task({
    framework: "jax",
    num_nodes: 2,
    run: `echo $JAX_COORDINATOR_ADDRESS $JAX_NUM_PROCESSES; ${awaitFile(lab.path("go"))}`,
  });
  for (const _ of [2, 3]) await lab.ok("exec", "c", "-d", task);
  await expect.poll(() => lab.statuses("c")).toEqual(["SUCCEEDED", "RUNNING", "RUNNING"]);
  lab.write({ go: "" });
  const seen = await Promise.all(
    ["2 0", "2 1", "3 0", "3 1"].map((pair) => lab.ok("logs", "c", pair[0] ?? "", "--raw", "--rank", pair[2] ?? "")),
  );
  expect([seen[0] === seen[1], seen[2] === seen[3], seen[0] === seen[2]]).toEqual([true, true, false]);
});

test("two 2-node jobs on 3 nodes take turns instead of deadlocking", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "--num-nodes", "3", "--cpus", "1");
  const meet = `${lab.path("here")}$SKYPILOT_INTERNAL_JOB_ID`;
  const run = `touch ${meet}-$SKYPILOT_NODE_RANK; until [ -e ${meet}-0 -a -e ${meet}-1 ]; do sleep 0.05; done; ${awaitFile(lab.path("go"))}`;
  await Promise.all([1, 2].map(() => lab.ok("exec", "c", "-d", "--num-nodes", "2", "--cpus", "1", run)));
  await expect.poll(() => lab.statuses("c")).toEqual(["RUNNING", "PENDING"]);
  expect(existsSync(lab.path("here2-0"))).toBe(false);
  lab.write({ go: "" });
  await expect.poll(() => lab.statuses("c")).toEqual(["SUCCEEDED", "SUCCEEDED"]);
});

test("variables and secrets arrive as the text that they are, and secrets leave no trace", async () => {
  const lab = useLab();
  const odd = "a 'b' \"c\" $(touch pwned) `d` \\ é\n=;";
  lab.write({ "vars.env": Buffer.from("\uFEFFFILED=fïled\r\nBOTH=file\r\nDECLARED=marker-declared\r\n", "utf16le") });
  const run = `${awaitFile(lab.path("go"))}; printf '%s|' "$ODD" "$FILED" "$BOTH" "$UNASKED"; echo $TOKEN$DECLARED | tr a-z A-Z`;
  const task = lab.task({
    envs: { BOTH: "task", ODD: null },
    secrets: { TOKEN: null, DECLARED: null },
    resources: { cpus: 0.5 },
    run,
  });
  const args = [task, "-d", "--env-file", "vars.env", "--env", `ODD=${odd}`, "--env", "BOTH=flag", "--secret", "TOKEN"];
  const env = { TOKEN: "marker-token", UNASKED: "leaked" };
  const results = [
    await lab.start(["launch", "-c", "c", ...args], { env }).done,
    await lab.start(["exec", "c", ...args], { env }).done,
  ];
  await expect.poll(() => lab.statuses("c")).toEqual(["RUNNING", "PENDING"]);
  expect(processesWith("marker-")).toEqual([]);
  // The waiting job's secrets must outlast the server.
  await lab.killServer();
  expect(JSON.stringify([results, await lab.jobs("c"), await lab.clusters()])).not.toContain("marker-");
  expect(lab.filesHolding("marker-")).toEqual([]);
  lab.write({ go: "" });
  for (const job of "12") {
    expect(await lab.ok("logs", "c", job)).toBe(`${odd}|fïled|flag||MARKER-TOKENMARKER-DECLARED\n`);
  }
});

test("a task may set PATH and HOME", async () => {
  const lab = useLab();
  lab.write({ here: "" });
  const task = lab.task({ workdir: ".", envs: { PATH: "/nowhere", HOME: "/elsewhere" }, run: "echo * ~" });
  expect(await lab.ok("launch", task)).toBe("here /elsewhere\n");
});
