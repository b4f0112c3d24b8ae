import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, expect, test } from "vitest";
import { seededRandom } from "../../src/base/random.js";
import { agentPid, type Lab } from "../support/lab.js";
import { SshRig } from "../support/ssh-rig.js";
import { lendRclone, StoreRig, s3Keys } from "../support/stores.js";
import { awaitFile, useLab } from "../support/use-lab.js";

let hosts: SshRig;
let stores: StoreRig;
let s3: Record<string, string | undefined>;
beforeAll(async () => {
  hosts = await SshRig.start([{ hide: ["fusermount3"] }, { hide: ["fusermount3"] }, { asRoot: true }]);
  stores = new StoreRig();
  s3 = await stores.startS3In(hosts.inHub);
});
afterAll(async () => {
  stores?.stop();
  await hosts?.stop();
});

async function useHosts(): Promise<Lab> {
  const lab = useLab({ ...hosts.lab({ timeouts: { cancel_grace: 1 } }), env: s3 });
  lab.write({ [join(lab.home, "ssh_node_pools.yaml")]: "pair: {hosts: [h1, h2]}" });
  await lendRclone(lab);
  return lab;
}

/** A folder that every host can write to, by which a test watches its jobs. */
function commonFolder(name: string): string {
  const folder = join(hosts.dir, name);
  mkdirSync(folder);
  chmodSync(folder, 0o777);
  return folder;
}

test("without FUSE, read-only mounts become copies and say so, and writable ones are refused", async () => {
  const lab = await useHosts();
  lab.write({ "up/a": "1" });
  await lab.ok("storage", "cp", "up", "s3://bkt/plain");
  const launch = (file_mounts: object) =>
    lab.run("launch", "-c", "c", "--infra", "ssh/h1", lab.task({ file_mounts, run: "cat /s3/a ~/own/a" }));
  const copied = await launch({
    "/s3": { source: "s3://bkt/plain", mode: "MOUNT_CACHED", type: "DATASET_RO" },
    "~/own": { name: "own", source: "up", config: { mount: { read_only: true } } },
  });
  expect(copied).toMatchObject({
    code: 0,
    stdout: "11",
    stderr: expect.stringContaining("/s3 is a copy of s3://bkt/plain, not a mount, since FUSE is missing"),
  });
  expect(readdirSync(join(hosts.home(1), ".skylift/tools"))).toEqual(["rclone-1.75.2"]);
  expect(await launch({ "/w": { source: "s3://bkt/plain" } })).toMatchObject({
    code: 100,
    stderr: expect.stringContaining("A writable mount at /w needs FUSE"),
  });
  expect(
    await lab.ok(
      "exec",
      "c",
      `cat /s3/a; grep -rl --exclude-dir=root ${s3Keys.AWS_SECRET_ACCESS_KEY.replace("-", "[-]")} $SKYLIFT_NODE_DIR || true`,
    ),
  ).toBe("1");
});

test("the built-in store is mounted through the agent's stream, and waits out a restart of the server", async () => {
  const lab = await useHosts();
  const common = commonFolder("stream");
  lab.write({ "up/a b&<é%20": "1" });
  const run = `set -e; cd /m; cat a*; head -c 20000000 /dev/urandom >~/w; mkdir -p d/e; cp ~/w d/w.tmp; mv d/w.tmp d/w; rmdir d/e
    tail -c 5000001 d/w | cmp - <(tail -c 5000001 ~/w); echo 1 >log; echo 2 >>log; rm a*; touch ${common}/waiting
    ${awaitFile(`${common}/go`)}; cp ~/w late; cmp late d/w`;
  await lab.ok(
    "launch",
    "-d",
    "-c",
    "c",
    "--infra",
    "ssh/h3",
    lab.task({ file_mounts: { "/m": { name: "team", source: "up" } }, run }),
  );
  await expect.poll(() => existsSync(`${common}/waiting`)).toBe(true);
  await lab.killServer();
  lab.write({ [`${common}/go`]: "" });
  await sleep(1500);
  expect(await lab.run("logs", "c")).toMatchObject({ code: 0, stdout: "1" });
  const folder = join(lab.home, "stores/default/team");
  expect([readdirSync(folder, { recursive: true }).sort(), lab.read(`${folder}/log`)]).toEqual([
    ["d", "d/w", "late", "log"],
    "1\n2\n",
  ]);

  // A node reaches only the stores that its cluster uses.
  lab.write({ [join(lab.home, "stores/default/other/x")]: "private" });
  const get = (path: string) =>
    `curl -s --path-as-is --unix-socket agent.sock -o /dev/null -w '%{http_code} ' http://agent/store/${path}`;
  expect(
    await lab.ok(
      "exec",
      "c",
      `cd $SKYLIFT_NODE_DIR; ${["team/log", "other/x", "team/../other/x"].map(get).join("; ")}`,
    ),
  ).toBe("200 403 403 ");
});

test.each([
  ["the built-in store", "run"],
  ["S3", "s3://bkt/chaos"],
])(
  "with nodes, agents and the server killed during 200 commits to %s, no restore is torn and no acknowledged commit is lost",
  async (_, store) => {
    const lab = await useHosts();
    const common = commonFolder(store.slice(0, 2));
    // Each node rewrites its two files in place at every step. Every other commit is --async, which promises nothing yet.
    const run = `set -e; cd $SKYLIFT_CHECKPOINT_DIR; R=$SKYPILOT_NODE_RANK; J=$SKYPILOT_INTERNAL_JOB_ID
    meet() { : >${common}/$J-$1-$R; until [ -e ${common}/$J-$1-$((1 - R)) ]; do sleep 0.005; done; }
    step=$(cat step0 2>/dev/null || echo 0)
    echo $(cat ${common}/acked-* 2>/dev/null | sort -n | tail -1) restored $step $(cat * 2>/dev/null | sort | uniq -c) >${common}/start-$J-$R
    meet start
    while [ $step -lt 200 ]; do
      step=$((step + 1)); echo $step >step$R; yes $step | head -20000 >shard$R
      meet written$step
      if [ $R = $((step % 2)) ] && [ $((step % 3)) = 0 ]; then skylift checkpoint commit --async
      elif [ $R = $((step % 2)) ]; then skylift checkpoint commit; echo $step >>${common}/acked-$R; fi
      meet committed$step
    done`;
    const task = lab.task({ num_nodes: 2, checkpoint: { store, keep: 2 }, run });
    const random = seededRandom(store.length);
    const acks = (): number => readdirSync(common).filter((name) => name.includes("committed")).length / 2;
    const kills = [0, 0, 0];
    for (let status: string | undefined; status !== "SUCCEEDED"; status = (await lab.statuses("c")).at(-1)) {
      if (status === "FAILED") expect.unreachable(JSON.stringify(await lab.run("logs", "c"), ["stdout", "stderr"]));
      if (status === undefined || status === "FAILED_DRIVER")
        await lab.ok("launch", "-d", "-c", "c", "--infra", "ssh/pair", task);
      const [goal, deadline] = [acks() + Math.floor(random() * 8), Date.now() + 4000];
      const homes = (await lab.clusters())[0]?.nodes.map(({ home }) => home) ?? [];
      while (acks() < goal && Date.now() < deadline) await sleep(5);
      await sleep(random() * 200);
      const [kind, node] = [Math.floor(random() * 3), Math.floor(random() * 2)];
      try {
        if (kind === 0) await hosts.reboot(node + 1);
        else if (kind === 1) process.kill(agentPid(homes[node]), "SIGKILL");
        else await lab.killServer();
        kills[kind] = (kills[kind] ?? 0) + 1;
      } catch (error) {
        expect(String(error)).toMatch(/No agent is running|ESRCH/);
      }
    }
    const starts = readdirSync(common)
      .filter((name) => name.startsWith("start-"))
      .map((name) => readFileSync(join(common, name), "utf8"));
    for (const line of starts.filter(Boolean)) {
      const [, acked = 0, step, contents] = /^(?:(\d+) )?restored (\d+) ?(.*)\n$/.exec(line) ?? [];
      expect(Number(step)).toBeGreaterThanOrEqual(Number(acked));
      expect(contents).toBe(step === "0" ? "" : `40002 ${step}`);
    }
    expect(Math.min(...kills, starts.length / 2)).toBeGreaterThanOrEqual(5);
    await lab.ok("checkpoint", "download", store, "got");
    expect([lab.read("got/step0"), lab.read("got/step1")]).toEqual(["200\n", "200\n"]);
  },
);
