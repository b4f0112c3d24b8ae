// Each framework's example, and its plug-in for functions, on SSH hosts with no route out.
import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { parse } from "yaml";
import type { Lab } from "../support/lab.js";
import { frameworksEnvironment, runPython, torchEnvironment } from "../support/python.js";
import { SshRig } from "../support/ssh-rig.js";
import { useLab } from "../support/use-lab.js";

let rig: SshRig;
let frameworks: string;
let torch: string;
beforeAll(async () => {
  [frameworks, torch] = [frameworksEnvironment(), torchEnvironment()];
  rig = await SshRig.start(Array(6).fill({}));
});
afterAll(() => rig?.stop());

const line = [2, -3, 0.5].map((weight) => expect.closeTo(weight, 1));

function useHosts(count: number): Lab {
  const lab = useLab(rig.lab({ timeouts: { node_lost: "20s" } }));
  const hosts = Array.from({ length: count }, (_, at) => `h${at + 1}`);
  lab.write({ [join(lab.home, "ssh_node_pools.yaml")]: `lab:\n  hosts: [${hosts}]\n` });
  return lab;
}

/** The hosts have no internet, so the packages are there before the example's own setup looks for them. */
function example(lab: Lab, name: string, environment: string, file = "task.yaml", more = {}): string {
  cpSync(`examples/${name}`, lab.project, { recursive: true });
  const task = { ...parse(lab.read(file)), ...more };
  const activate = `source ${environment}/bin/activate`;
  return lab.task({ ...task, setup: `echo '${activate}' >> ~/.bashrc; ${activate}\n${task.setup}` });
}

/** What the program itself printed, without the frameworks' own logs. */
async function printed(lab: Lab, environment: string, program: string): Promise<string> {
  return (await runPython(lab, environment, program)).replace(/^\[node \d\].*\n/gm, "");
}

test.each(["jax", "keras"])("the %s example trains on two hosts, whose weights agree", async (name) => {
  const lab = useHosts(2);
  expect(await lab.ok("launch", example(lab, name, frameworks), "--outputs-dir", "out")).toContain("rank 1 of 2");
  expect(JSON.parse(lab.read("out/weights-0.json"))).toEqual(line);
  expect(lab.read("out/weights-1.json")).toBe(lab.read("out/weights-0.json"));
});

test("the Ray example trains on two hosts, and leaves no process of Ray's", async () => {
  const lab = useHosts(2);
  expect(await lab.ok("launch", example(lab, "ray", frameworks), "--outputs-dir", "out")).toContain("2 nodes");
  expect(JSON.parse(lab.read("out/weights-0.json"))).toEqual(line);
  await expect.poll(() => [1, 2].flatMap((host) => rig.processes(host)).filter((each) => /ray/.test(each))).toEqual([]);
});

test("TensorFlow trains with a parameter server, an evaluator scores it, and TensorBoard shows it", async () => {
  const lab = useHosts(6);
  const task = example(lab, "tensorflow", frameworks, "task.yaml", {
    run: "python train.py && if [ $SKYLIFT_ROLE = chief ]; then until [ -e ~/seen ]; do sleep 0.1; done; fi",
  });
  const job = lab.start(["launch", "-c", "c", task, "--outputs-dir", "out"]);
  const long = { timeout: 300_000, interval: 500 };
  await expect.poll(() => job.stdout() + job.stderr(), long).toMatch(/epoch4.*loss/);
  const url = `${/TensorBoard is at (\S+)/.exec(job.stdout())?.[1]}data/plugin/scalars/scalars?run=train&tag=loss`;
  await expect
    .poll(async () => JSON.parse((await lab.spawn(["curl", "-s", "--noproxy", "*", url]).done).stdout), long)
    .toHaveLength(5);
  await lab.ok("exec", "c", "--num-nodes", "6", "touch ~/seen");
  expect(await job.done).toMatchObject({ code: 0 });
  expect([JSON.parse(lab.read("out/evaluated.json")), readdirSync(lab.path("out/train")).length]).toEqual([line, 1]);
});

test("elastic PyTorch goes on without a host that is cut off, and takes it back", async () => {
  const lab = useHosts(3);
  const job = lab.start(["jobs", "launch", example(lab, "resume", torch, "elastic.yaml", { envs: { STEPS: 500 } })]);
  const long = { timeout: 300_000 };
  await expect.poll(job.stdout, long).toMatch(/attempt 1 saved step 20.*ranks 3/);
  rig.cut(3);
  await rig.reboot(3);
  await expect.poll(job.stdout, long).toMatch(/ranks 2/);
  rig.heal(3);
  const { code, stdout } = await job.done;
  const saves = [...stdout.matchAll(/saved step (\d+), loss ([\d.]+), ranks (\d)/g)];
  expect([code, saves.map(([, , , ranks]) => ranks).join("")]).toEqual([0, expect.stringMatching(/^3+2+3+$/)]);
  expect(saves.map(([, step]) => Number(step))).toEqual([...new Set(saves.map(([, step]) => Number(step)))]);
  expect(Number(saves.at(-1)?.[2])).toBeLessThan(Number(saves[0]?.[2]) / 2);
});

test("the torch plug-in joins the ranks, and joins them again after one has crashed", async () => {
  const program = `
@sky.function
def total(crash):
    import torch, torch.distributed as dist
    if crash and dist.get_rank() == 1:
        os.abort()
    value = torch.tensor([dist.get_rank() + 1.0])
    dist.all_reduce(value)
    return value.item()

with sky.Compute(nodes=2, plugins=[sky.plugins.torch()]) as pool:
    print(total(False) @ pool)
    try:
        total(True) @ pool
    except sky.WorkerCrashed as error:
        print(error)
    print(total(False) @ pool)

@sky.distributed(gpus=0, nodes=2, remote=True)
def by_hand():
    import torch.distributed as dist
    dist.init_process_group("gloo")
    return total.local(False)

print(by_hand.distributed())`;
  expect((await printed(useHosts(2), torch, program)).split("\n")).toEqual([
    ...["[3.0, 3.0]", "The worker on node 1 was killed by SIGABRT.", "[3.0, 3.0]", "[3.0, 3.0]", ""],
  ]);
});

test("the jax, keras and tensorflow plug-ins join their ranks", async () => {
  const program = `
@sky.function
def with_keras():
    import jax, keras
    return keras.backend.backend(), jax.process_count()

@sky.function
def with_tensorflow():
    import tensorflow as tf
    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    return float(strategy.reduce("SUM", strategy.run(lambda: tf.constant(sky.instance_info().rank + 1.0)), None))

with sky.Compute(nodes=2, plugins=[sky.plugins.jax(), sky.plugins.keras()]) as pool:
    print(with_keras() @ pool)
with sky.Compute(nodes=2, plugins=[sky.plugins.tensorflow()]) as pool:
    print(with_tensorflow() @ pool)`;
  expect(await printed(useHosts(2), frameworks, program)).toBe("[('jax', 2), ('jax', 2)]\n[3.0, 3.0]\n");
});

test("ray_launch runs a function as the driver of a cluster whose workers have the caller's modules", async () => {
  const lab = useHosts(2);
  lab.write({ "own.py": "import os\ndef host(): return os.environ['SKYLIFT_NODE_IP']" });
  const program = `
def host():
    import own
    return own.host()

@sky.ray_launch(gpus=0, nodes=2, remote=True)
def drive():
    import ray
    ray.init(log_to_driver=False)
    task = ray.remote(host)
    needs = [{f"node:{node['NodeManagerAddress']}": 0.01} for node in ray.nodes()]
    return sorted(ray.get([task.options(resources=need).remote() for need in needs]))

print(drive.distributed())`;
  expect(await printed(lab, frameworks, program)).toBe(`['${rig.ip(1)}', '${rig.ip(2)}']\n`);
});
