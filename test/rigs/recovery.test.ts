import { existsSync, readdirSync } from "node:fs";
import { join, resolve } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import type { ManagedJobInfo } from "../../src/sdk/index.js";
import type { Lab } from "../support/lab.js";
import { torchEnvironment } from "../support/python.js";
import { SshRig } from "../support/ssh-rig.js";
import { useLab } from "../support/use-lab.js";

let rig: SshRig;
let python: string;
beforeAll(async () => {
  python = torchEnvironment();
  rig = await SshRig.start([{}, {}, {}]);
});
afterAll(() => rig?.stop());

function useHosts(): Lab {
  const lab = useLab(rig.lab({ timeouts: { node_lost: 8, cancel_grace: 2 } }));
  lab.write({ [join(lab.home, "ssh_node_pools.yaml")]: "lab: {hosts: [h1, h2, h3]}" });
  return lab;
}

const nodesOn = (host: number): string[] => {
  const folder = join(rig.home(host), ".skylift/nodes");
  return existsSync(folder) ? readdirSync(folder) : [];
};
const hostOf = async (lab: Lab, rank: number): Promise<number> =>
  Number((await lab.clusters()).find(({ status }) => status === "UP")?.nodes[rank]?.host.slice(1));
const attemptsOf = async (lab: Lab, id: string) =>
  (await lab.json<ManagedJobInfo>("jobs", "logs", id, "--timeline")).tasks[0]?.attempts ?? [];

test("PyTorch DDP ends with the same weights when a host is killed three times and the server once", async () => {
  const lab = useHosts();
  const task = lab.task({
    ...{ num_nodes: 2, framework: "torch", checkpoint: true, workdir: resolve("examples/resume") },
    ...{ envs: { STEPS: 160, OMP_NUM_THREADS: 1 }, run: `${python}/bin/python train.py` },
  });
  const launch = (folder: string) => lab.start(["jobs", "launch", "--infra", "ssh/lab", task, "--outputs-dir", folder]);
  expect((await launch("calm").done).code).toBe(0);

  const client = launch("stormy");
  const saved = (attempt: number) =>
    expect.poll(client.stdout, { timeout: 120_000 }).toContain(`attempt ${attempt} saved`);
  await saved(1);
  await rig.reboot(await hostOf(lab, 1));
  await saved(2);
  await lab.killServer();
  await rig.reboot(await hostOf(lab, 0));
  await saved(3);
  // This one stays away, and so is replaced by another host.
  const silent = await hostOf(lab, 1);
  rig.cut(silent);
  await rig.reboot(silent);
  await saved(4);
  rig.heal(silent);

  expect((await client.done).code).toBe(0);
  expect(lab.read("stormy/weights.txt")).toBe(lab.read("calm/weights.txt"));
  expect(JSON.parse(lab.read("calm/weights.txt"))).toHaveLength(321);
  expect(client.stdout().match(/saved step 10,/g)).toHaveLength(1);
  expect((await attemptsOf(lab, "2")).map(({ end, cluster }) => `${end} ${cluster}`)).toEqual(
    ["lost", "lost", "lost", "succeeded"].map((end) => `${end} job-2`),
  );
  await expect.poll(async () => [await lab.clusters(), [1, 2, 3].flatMap(nodesOn)]).toEqual([[], []]);
});

test("a short cut causes no recovery; after a long one the job moves, and the old attempt is fenced and then ended", async () => {
  const lab = useHosts();
  const run = `cd $SKYLIFT_CHECKPOINT_DIR; echo attempt $SKYLIFT_ATTEMPT from $(cat by 2>/dev/null)
    echo $SKYLIFT_ATTEMPT | tee by >$SKYLIFT_OUT/by; skylift checkpoint commit; echo committed
    [ $SKYLIFT_ATTEMPT = 2 ] || { sleep 15; echo stale >by; skylift checkpoint commit; sleep 876.5; }`;
  const client = lab.start([
    "jobs",
    "launch",
    "--infra",
    "ssh/lab",
    lab.task({ checkpoint: { store: "fenced" }, run }),
    "--outputs-dir",
    "got",
  ]);
  await expect.poll(client.stdout).toContain("committed");
  const host = await hostOf(lab, 0);
  rig.cut(host);
  await expect.poll(async () => (await lab.clusters())[0]?.problem).toContain("Cannot reach");
  rig.heal(host);
  await expect.poll(async () => (await lab.clusters())[0]?.problem).toBeNull();
  expect(await lab.managed()).toMatchObject([{ status: "RUNNING", recoveries: 0 }]);

  rig.cut(host);
  expect(await client.done).toMatchObject({ code: 0, stdout: expect.stringContaining("attempt 2 from") });
  expect(await lab.clusters()).toMatchObject([{ problem: expect.stringMatching(/^It is going down. Cannot reach/) }]);
  rig.heal(host);
  await expect
    .poll(async () => [
      await lab.clusters(),
      nodesOn(host),
      rig.processes(host).filter((line) => /sleep|commit/.test(line)),
    ])
    .toEqual([[], [], []]);
  await lab.ok("checkpoint", "download", "fenced", "last");
  expect([lab.read("last/by"), lab.read("got/by")]).toEqual(["2\n", "2\n"]);
});
