import { existsSync, mkdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { openSqlite } from "../../src/state/sqlite.js";
import { agentPid, isAlive, type Lab, processesWith } from "../support/lab.js";
import { awaitFile, countTo, useLab } from "../support/use-lab.js";

const homes = async (lab: Lab) => (await lab.clusters())[0]?.nodes.map(({ home }) => home) ?? [];

/** Counts to 3000 in two halves with a pause between, then exits with 7. */
const counting = (lab: Lab) =>
  `echo >> ${lab.path("starts")}; seq 1500; ${awaitFile(lab.path("go"))}; seq 1501 3000; touch ${lab.path("ended")}; exit 7`;

test("a job outlives the server, and the next command has its exit code and every line once", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "-d", counting(lab));
  await expect.poll(async () => (await lab.run("logs", "c", "--no-follow")).stdout).toBe(countTo(1500));
  const agent = agentPid((await homes(lab))[0]);
  await lab.killServer();
  lab.write({ go: "" });
  // With its job done and no server, the agent leaves too.
  await expect.poll(() => isAlive(agent)).toBe(false);
  expect(await lab.jobs("c")).toMatchObject([{ status: "FAILED", exit_code: 7 }]);
  expect(await lab.run("logs", "c")).toMatchObject({ code: 100, stdout: countTo(3000) });
  expect(lab.read("starts")).toBe("\n");
});

test.each(["server", "agent"])("a client that is following rides out the death of the %s", async (victim) => {
  const lab = useLab();
  const client = lab.start(["launch", "-c", "c", counting(lab)]);
  await expect.poll(client.stdout).toBe(countTo(1500));
  if (victim === "server") await lab.killServer();
  else process.kill(agentPid((await homes(lab))[0]), "SIGKILL");
  lab.write({ go: "" });
  expect(await client.done).toMatchObject({ code: 100, stdout: countTo(3000) });
  expect([(await lab.jobs("c"))[0]?.exit_code, lab.read("starts")]).toEqual([7, "\n"]);
});

test("a job that a new agent has adopted can be cancelled", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "-d", `(sleep 1000 & echo $! > ${lab.path("pid")}); sleep 1000`);
  await expect.poll(() => lab.read("pid")).toMatch(/\d\n/);
  process.kill(agentPid((await homes(lab))[0]), "SIGKILL");
  await lab.ok("cancel", "c", "1");
  expect([await lab.statuses("c"), isAlive(Number(lab.read("pid")))]).toEqual([["CANCELLED"], false]);
});

test("with the client and the server gone mid-setup, setup, run and the queue all go on", async () => {
  const lab = useLab();
  const task = lab.task({
    resources: { cpus: 0.5 },
    setup: `echo setting up; ${awaitFile(lab.path("go"))}; echo set up`,
    run: "echo ran",
  });
  const client = lab.start(["launch", "-c", "c", task]);
  await expect.poll(client.stdout).toBe("setting up\n");
  client.child.kill("SIGKILL");
  await lab.ok("exec", "c", "-d", `touch ${lab.path("second")}`);
  await lab.killServer();
  lab.write({ go: "" });
  await expect.poll(() => existsSync(lab.path("second"))).toBe(true);
  expect(await lab.ok("logs", "c", "1")).toBe("setting up\nset up\nran\n");
});

test.each([1, 2])(
  "on %i node(s), every rank runs exactly once while servers and agents are killed at random",
  async (nodes) => {
    const lab = useLab();
    await lab.ok("launch", "-c", "c", "--num-nodes", String(nodes), "--cpus", "1");
    lab.write({ "work/file": "content\n" });
    const run = `echo $SKYPILOT_INTERNAL_JOB_ID >> ${lab.path("starts")}; seq 2000; sleep 0.1; cp file $SKYLIFT_OUT/$SKYPILOT_NODE_RANK`;
    const task = lab.task({ num_nodes: nodes, workdir: "work", setup: "sleep 0.05", run });
    const jobs = 12;
    let finished = false;
    const work = (async () => {
      for (let job = 0; job < jobs; job++) await lab.ok("launch", "-c", "c", "--outputs-dir", `out${job}`, task);
    })().finally(() => (finished = true));
    let kills = 0;
    for (let seed = nodes; !finished; ) {
      seed = (seed * 48_271) % 2_147_483_647;
      await new Promise((wake) => setTimeout(wake, 200 + (seed % 700)));
      const victims = [...processesWith("server.cjs", lab.home), ...processesWith("/runtime/agent-", lab.home)];
      const victim = victims[(seed >> 10) % victims.length];
      if (victim && isAlive(victim.pid)) kills += Number(process.kill(victim.pid, "SIGKILL"));
    }
    await work;
    expect(kills).toBeGreaterThan(3);
    expect(await lab.statuses("c")).toEqual(Array(jobs).fill("SUCCEEDED"));
    expect(lab.read("starts")).toBe(countTo(jobs).replace(/.*\n/g, (line) => line.repeat(nodes)));
    for (let job = 0; job < jobs; job++) {
      expect(await lab.ok("logs", "c", String(job + 1), "--raw", "--rank", String(nodes - 1))).toBe(countTo(2000));
      expect(lab.read(`out${job}/${nodes - 1}`)).toBe("content\n");
    }
  },
);

test("a job whose runner is killed fails, its processes end, and autodown proceeds", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "-d", "--down", `echo $$ > ${lab.path("pid")}; exec sleep 1000`);
  await expect.poll(() => lab.read("pid")).toMatch(/\d\n/);
  for (const { pid } of processesWith("wrapper.sh", lab.home)) if (isAlive(pid)) process.kill(pid, "SIGKILL");
  await expect.poll(() => lab.clusters()).toEqual([]);
  expect(await lab.jobs("c")).toMatchObject([
    { status: "FAILED_DRIVER", reason: expect.stringContaining("its runner died") },
  ]);
  expect(isAlive(Number(lab.read("pid")))).toBe(false);
});

test("a hung agent is replaced", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "-d", `${awaitFile(lab.path("go"))}; echo done`);
  await expect.poll(() => lab.statuses("c")).toEqual(["RUNNING"]);
  const hung = agentPid((await homes(lab))[0]);
  process.kill(hung, "SIGSTOP");
  lab.write({ go: "" });
  await lab.clusters("--refresh");
  expect([await lab.ok("logs", "c"), isAlive(hung)]).toEqual(["done\n", false]);
});

test("twenty first commands at once start one server", async () => {
  const lab = useLab();
  const results = await Promise.all(Array.from({ length: 20 }, () => lab.run("server", "start")));
  const pid = await lab.serverPid();
  expect(results.map(({ code, stderr }) => [code, stderr.match(/pid (\d+)/)?.[1]])).toEqual(
    Array(20).fill([0, String(pid)]),
  );
  await expect.poll(() => processesWith("server.cjs", lab.home).map((server) => server.pid)).toEqual([pid]);
});

test("launches that race for one name make one cluster", async () => {
  const lab = useLab();
  await Promise.all(Array.from({ length: 5 }, () => lab.ok("launch", "-c", "c", "true")));
  expect([(await lab.clusters()).length, await lab.statuses("c")]).toEqual([1, Array(5).fill("SUCCEEDED")]);
});

test.each(["SIGTERM", "SIGKILL"] as const)(
  "after %s the server leaves no process and no lock behind",
  async (signal) => {
    const lab = useLab();
    await lab.ok("launch", "-c", "c", "--num-nodes", "2", "true");
    process.kill(await lab.serverPid(), signal);
    await expect.poll(() => processesWith(lab.home)).toEqual([]);
    expect(await lab.json("server", "status")).toEqual({ running: false, pid: null, url: null, version: null });
    expect(await lab.ok("exec", "c", "echo back")).toBe("back\n");
  },
);

test("the server exits when it has nothing to look after, and not before", async () => {
  const lab = useLab({ config: { timeouts: { server_idle: "1s" } } });
  await lab.ok("launch", "-c", "c", "-d", `sleep 2.5; touch ${lab.path("ended")}`);
  const pid = await lab.serverPid();
  await expect.poll(() => isAlive(pid)).toBe(false);
  expect(existsSync(lab.path("ended"))).toBe(true);
});

test("the socket lies in a private folder, even when the home's path is too long for one", async () => {
  const short = useLab();
  const lab = useLab({ env: { SKYLIFT_HOME: join(short.root, "a 'long' é $name".repeat(8)) } });
  expect(await lab.ok("launch", "--workdir", ".", "echo fine")).toBe("fine\n");
  const socket = decodeURIComponent(
    (await lab.json<{ url: string }>("server", "status")).url.replace("http+unix://", ""),
  );
  expect([socket, dirname(socket), lab.home].map((path) => statSync(path).mode & 0o777)).toEqual([0o600, 0o700, 0o700]);
});

test("state that the first schema wrote opens whole, and its clusters work on", async () => {
  const lab = useLab();
  mkdirSync(lab.home);
  const database = openSqlite(join(lab.home, "state.db"));
  database.exec(`pragma foreign_keys = off; ${readFileSync("test/fixtures/state-v1.sql", "utf8")}`);
  database.close();
  expect(await lab.clusters()).toMatchObject([{ name: "kept", status: "STOPPED", problem: null }]);
  expect(await lab.jobs("gone")).toMatchObject([{ status: "SUCCEEDED" }]);
  await lab.ok("launch", "-c", "kept", lab.task({ file_mounts: { "~/d": { name: "d" } }, run: "true" }));
  expect(await lab.jobs("kept")).toMatchObject([{ name: "first" }, { exit_code: 3 }, { id: 3, status: "SUCCEEDED" }]);
});
