import { cpSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { parse } from "yaml";
import type { Lab } from "../support/lab.js";
import { torchEnvironment } from "../support/python.js";
import { SshRig } from "../support/ssh-rig.js";
import { useLab } from "../support/use-lab.js";

let rig: SshRig;
let setup: string;
beforeAll(async () => {
  setup = `echo 'source ${torchEnvironment()}/bin/activate' >> ~/.bashrc`;
  rig = await SshRig.start([{}, {}, {}]);
});
afterAll(() => rig?.stop());

function useExample(): Lab {
  const lab = useLab(rig.lab());
  cpSync("examples/torch-ddp", lab.project, { recursive: true });
  lab.write({ [join(lab.home, "ssh_node_pools.yaml")]: "lab:\n  hosts: [h1, h2, h3]\n" });
  return lab;
}

function expectAgreement(lab: Lab, folder: string, ranks: number): void {
  const weights = Array.from({ length: ranks }, (_, rank) => JSON.parse(lab.read(`${folder}/weights-${rank}.json`)));
  expect(weights).toEqual(Array(ranks).fill(weights[0]));
  expect(weights[0]).toEqual([2, -3, 0.5].map((weight) => expect.closeTo(weight, 1)));
}

test.each(["task.yaml", "torchrun.yaml"])(
  "%s trains with DDP on three SSH hosts, and the ranks' weights agree",
  async (file) => {
    const lab = useExample();
    // The hosts have no internet, so PyTorch is there before the example's own setup looks for it.
    await lab.ok("launch", "-c", "c", lab.task({ num_nodes: 3, setup }));
    await lab.ok("launch", "-c", "c", file, "--num-nodes", "3", "--outputs-dir", "out");
    expectAgreement(lab, "out", 3);
  },
);

test("two torchrun jobs at once on the same hosts both succeed", async () => {
  const lab = useExample();
  await lab.ok("launch", "-c", "c", lab.task({ num_nodes: 2, setup }));
  const task = lab.task({ ...parse(lab.read("torchrun.yaml")), setup: undefined });
  await Promise.all(["a", "b"].map((folder) => lab.ok("exec", "c", task, "--outputs-dir", `../${folder}`)));
  for (const folder of ["../a", "../b"]) expectAgreement(lab, folder, 2);
  const [, first, second] = await lab.jobs("c");
  expect(Date.parse(second?.started_at ?? "")).toBeLessThan(Date.parse(first?.ended_at ?? ""));
});
