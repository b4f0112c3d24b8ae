import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import type { CheckpointInfo } from "../../src/sdk/index.js";
import { agentPid, type Lab } from "../support/lab.js";
import { awaitFile, useLab } from "../support/use-lab.js";

const enter = 'set -e; cd "$SKYLIFT_CHECKPOINT_DIR"';
const commit = "skylift checkpoint commit";
const launch = (lab: Lab, cluster: string, checkpoint: unknown, run: string, more = {}) =>
  lab.start(["launch", "-c", cluster, "--infra", "local", lab.task({ checkpoint, run: `${enter}\n${run}`, ...more })]);
const storeFile = (lab: Lab, ...path: string[]) => join(lab.home, "stores/default", ...path);
const listed = (lab: Lab, store: string) => lab.json<CheckpointInfo[]>("checkpoint", "ls", store);

test("a job that names the same store resumes from the last commit, with its folders, links, modes and odd names", async () => {
  const lab = useLab();
  const write = `mkdir -p step-1/empty; echo one >step-1/w; ln -s step-1 latest; printf x >$'odd\\xff\\n name'; printf x >same
    chmod 751 same; ${commit}; echo torn >step-1/w; echo late >late; exit 3`;
  expect((await launch(lab, "a", { store: "run" }, write).done).code).toBe(100);
  const { stdout, stderr } = await launch(
    lab,
    "b",
    { store: "run" },
    "cat latest/w odd*; ls -d step-1/*; stat -c %a same; ls late || true",
  ).done;
  expect(stdout).toMatch(/^one\nxstep-1\/empty\nstep-1\/w\n751\nls: .*late/);
  expect(stderr).toMatch(/Restored the checkpoint of \S+ from skylift:\/\/run \(3 files, 6 B\)/);
  expect(await listed(lab, "run")).toMatchObject([{ files: 3, size: 6 }]);
  await lab.ok("checkpoint", "download", "run", "got");
  expect(lab.read("got/latest/w")).toBe("one\n");
  expect(await lab.run("checkpoint", "download", "run", "got")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("holds files already"),
  });
});

test("only changed content is stored, a same-size rewrite counts as changed, and keep prunes", async () => {
  const lab = useLab();
  const run = `head -c 100000 /dev/urandom >base; for step in 1 2 3 4 5; do echo $step >step; touch -d 2020-01-01 step; ${commit}; done
    mv base renamed`;
  expect((await launch(lab, "c", { store: "run", keep: 2 }, run).done).code).toBe(0);
  const [last, before, ...older] = await listed(lab, "run");
  expect(older).toEqual([]);
  // The large file once, and the last step once.
  expect(readdirSync(storeFile(lab, "run/objects"))).toHaveLength(2);
  await lab.ok("checkpoint", "download", "run", "new");
  await lab.ok("checkpoint", "download", "run", "old", "--name", before?.name ?? "");
  expect([readdirSync(lab.path("new")), lab.read("old/step"), last?.size]).toEqual([
    ["renamed", "step"],
    "5\n",
    100_002,
  ]);
});

test("--async keeps the files as they were, even if the job then overwrites them and fails", async () => {
  const lab = useLab();
  await launch(lab, "c", { store: "run" }, `head -c 30000000 /dev/zero >w; ${commit} --async; echo torn 1<>w; exit 1`)
    .done;
  await lab.ok("checkpoint", "download", "run", "got");
  expect(readFileSync(lab.path("got/w")).equals(Buffer.alloc(30_000_000))).toBe(true);
});

test("a job that never commits is warned, and only its success stores the folder", async () => {
  const lab = useLab();
  expect((await launch(lab, "c", true, "echo 1 >w; exit 1").done).stderr).toContain(
    "never committed, so none of it is kept",
  );
  expect((await launch(lab, "c", true, "echo 2 >w").done).stderr).toContain(
    "never committed a checkpoint while it ran",
  );
  expect((await launch(lab, "c", true, "true").done).stderr).not.toContain("commit");
  const stores = (await lab.jobs("c")).map(({ checkpoint }) => checkpoint ?? "");
  expect(await Promise.all(stores.map(async (store) => (await listed(lab, store)).length))).toEqual([0, 1, 0]);
  const plain = await lab.run("exec", "c", commit);
  expect(plain).toMatchObject({ code: 100, stdout: expect.stringContaining("Add `checkpoint: true`") });
});

test("`from` starts from another job's checkpoint and leaves it alone, until the job's own store has one", async () => {
  const lab = useLab();
  await launch(lab, "c", true, `echo first >w; echo base >base; ${commit}`, { name: "pretrain" }).done;
  for (const from of [1, "c:1", "pretrain", (await lab.jobs("c"))[0]?.checkpoint]) {
    expect((await launch(lab, "c", { from }, "cat w; echo changed >w").done).stdout).toBe("first\n");
  }
  await launch(lab, "c", { from: 1, store: "own" }, "echo second >w").done;
  await lab.ok("storage", "delete", "checkpoints", "-y");
  expect((await launch(lab, "c", { from: 1, store: "own" }, "cat w base").done).stdout).toBe("second\nbase\n");
  expect(await launch(lab, "c", { from: 99 }, "true").done).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("there is no job 99"),
  });
  const empty = await launch(lab, "c", { from: "skylift://none" }, "echo ran").done;
  expect(empty).toMatchObject({
    code: 100,
    stdout: "",
    stderr: expect.stringContaining("has no checkpoint to start from"),
  });
});

test("a damaged checkpoint falls back to the one before, and with none whole the job does not run", async () => {
  const lab = useLab();
  await launch(lab, "c", { store: "run", keep: 4 }, `for step in 1 2 3 4; do echo $step >w; ${commit}; done`).done;
  const [objects, log] = [storeFile(lab, "run/objects"), storeFile(lab, "run/log")];
  const [first = "", second = "", third = ""] = readdirSync(objects).sort();
  const newest = join(
    log,
    readdirSync(log)
      .filter((name) => name.endsWith(".json"))
      .sort()[3] ?? "",
  );
  writeFileSync(newest, readFileSync(newest, "utf8").replace('"path":"w"', '"path":"x"'));
  writeFileSync(join(objects, third), "9\n");
  rmSync(join(objects, second));
  const { stdout, stderr } = await launch(lab, "c", { store: "run" }, "cat *").done;
  expect(stdout).toBe("1\n");
  expect(stderr).toMatch(/manifest cannot be read.*w does not match its hash.*w is missing.*Restored/s);
  rmSync(join(objects, first));
  expect(await launch(lab, "c", { store: "run" }, "echo ran").done).toMatchObject({
    code: 100,
    stdout: "",
    stderr: expect.stringContaining("Every checkpoint in skylift://run is damaged"),
  });
});

test("the nodes' files are committed together, and each node is restored the merged whole", async () => {
  const lab = useLab();
  const meet = (name: string) =>
    `touch ${lab.path(name)}$R; ${awaitFile(lab.path(`${name}0`))}; ${awaitFile(lab.path(`${name}1`))}`;
  const round = (name: string, work: string) =>
    launch(
      lab,
      "c",
      { store: "run" },
      `R=$SKYPILOT_NODE_RANK; ${work}; ${meet(name)}; [ $R = 0 ] || ${commit}; ${meet(`${name}-end`)}; exit 1`,
      { num_nodes: 2 },
    ).done;
  const { stderr } = await round("a", "echo a$R >shard$R; echo $R >clash; echo old >old");
  expect(stderr).toContain("different files of one name to $SKYLIFT_CHECKPOINT_DIR (clash)");
  await round("b", `cat * >${lab.path("seen")}$R; echo b$R >shard$R; [ $R = 0 ] || rm old`);
  expect([lab.read("seen0"), lab.read("seen1")]).toEqual(Array(2).fill("0\nold\na0\na1\n"));
  // The last commit waits for the slower node.
  const last = await launch(lab, "c", { store: "run" }, "[ $SKYPILOT_NODE_RANK = 0 ] || { sleep 1; cat * >.all; }", {
    num_nodes: 2,
  }).done;
  await lab.ok("checkpoint", "download", "run", "got");
  expect([last.code, lab.read("got/.all")]).toEqual([0, "0\nb0\nb1\n"]);
});

test("auto commits once the folder is quiet, but not while a file is open for writing", async () => {
  const lab = useLab();
  const run = `exec 3>w; echo half >&3; echo open; ${awaitFile(lab.path("go"))}; echo rest >&3; exec 3>&-; sleep 1000`;
  const client = launch(lab, "c", { store: "run", auto: "0.2s" }, run);
  await expect.poll(client.stdout).toBe("open\n");
  await new Promise((wake) => setTimeout(wake, 1500));
  expect(await listed(lab, "run")).toEqual([]);
  lab.write({ go: "" });
  await expect.poll(() => listed(lab, "run")).toMatchObject([{ size: 10 }]);
  await lab.ok("cancel", "c", "1", "-y");
  expect(await listed(lab, "run")).toHaveLength(1);
});

test("a job whose store a later job has taken over cannot commit, and its node keeps the results", async () => {
  const lab = useLab();
  const old = launch(
    lab,
    "old",
    { store: "run" },
    `echo 1 >w; ${commit}; echo ok; ${awaitFile(lab.path("go"))}; echo stale >w; ${commit} || echo refused`,
  );
  await expect.poll(old.stdout).toBe("ok\n");
  expect((await launch(lab, "new", { store: "run" }, "cat w").done).stdout).toBe("1\n");
  lab.write({ go: "" });
  expect(await old.done).toMatchObject({
    code: 100,
    stdout: expect.stringMatching(/has taken over skylift:\/\/run.*refused/s),
    stderr: expect.stringContaining("kept on each node as ~/unstored-checkpoint-1"),
  });
  expect((await launch(lab, "new", { store: "run" }, "cat w").done).stdout).toBe("1\n");

  expect(await lab.run("down", "old", "-y")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("stopped rather than taken down"),
  });
  const [cluster] = await lab.clusters("old");
  const kept = `${cluster?.nodes[0]?.home}/unstored-checkpoint-1/w`;
  expect([cluster?.status, cluster?.problem, lab.read(kept)]).toEqual([
    "STOPPED",
    expect.stringContaining("--purge"),
    "stale\n",
  ]);
  await lab.ok("down", "old", "-y", "--purge");
  expect(existsSync(kept)).toBe(false);
});

test("a cancelled job's TERM trap can commit, and a commit outlasts its agent and the server", async () => {
  const lab = useLab();
  const run = `trap 'echo saved >w; ${commit}; exit' TERM; echo up; ${awaitFile(lab.path("go"))}; echo 1 >w; ${commit}; touch ${lab.path("done")}; sleep 1000 & wait`;
  await lab.ok(
    "launch",
    "-d",
    "-c",
    "c",
    "--infra",
    "local",
    lab.task({ checkpoint: { store: "run" }, run: `${enter}; ${run}` }),
  );
  await expect.poll(async () => (await lab.run("logs", "c", "--no-follow")).stdout).toBe("up\n");
  const agent = agentPid((await lab.clusters())[0]?.nodes[0]?.home);
  await lab.killServer();
  process.kill(agent, "SIGKILL");
  lab.write({ go: "" });
  await lab.ok("status");
  await expect.poll(() => existsSync(lab.path("done"))).toBe(true);
  await lab.ok("cancel", "c", "1", "-y");
  expect((await listed(lab, "run")).map(({ size }) => size)).toEqual([6, 2]);
});

test("a store that is neither a URL nor a name is refused at its place", async () => {
  const lab = useLab();
  expect(await launch(lab, "c", { store: "./ckpt" }, "true").done).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/task.yaml:2:3.*checkpoint.store: .\/ckpt is neither/s),
  });
  expect(await lab.clusters()).toEqual([]);
});
