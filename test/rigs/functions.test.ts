import { join, resolve } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import type { Lab } from "../support/lab.js";
import { pythonEnvironment, runPython, startPython } from "../support/python.js";
import { SshRig } from "../support/ssh-rig.js";
import { lendRclone } from "../support/stores.js";
import { useLab } from "../support/use-lab.js";

let rig: SshRig;
let caller: string;
beforeAll(async () => {
  caller = pythonEnvironment(resolve(".cache/python-caller"), ["cloudpickle"], "/usr/bin/python3");
  rig = await SshRig.start([{}, { hide: ["node"] }, { asRoot: true }]);
});
afterAll(() => rig?.stop());

function useHosts(hosts = "h1, h2"): Lab {
  const lab = useLab(rig.lab());
  lab.write({ [join(lab.home, "ssh_node_pools.yaml")]: `lab:\n  hosts: [${hosts}]\n` });
  return lab;
}

test("functions, the caller's modules and large values reach hosts, and nothing stays there", async () => {
  const lab = useHosts();
  lab.write({ "own.py": "def tag(data): return data[::-1]" });
  const program = `
import getpass, own
data = os.urandom(50 * 2**20)
with sky.Compute(nodes=2) as pool:
    print(sorted(sky.function(getpass.getuser)() @ pool), sky.function(own.tag)(data) @ pool == [data[::-1]] * 2)`;
  expect(await runPython(lab, caller, program)).toBe(`['${rig.user(1)}', '${rig.user(2)}'] True\n`);
  await expect.poll(() => [...rig.processes(1), ...rig.processes(2)]).toEqual([]);
});

test("the TypeScript example runs on hosts", async () => {
  const lab = useHosts();
  lab.hasManaged = true;
  const done = await lab.spawn([process.execPath, resolve("examples/functions/search.mjs"), "ssh/lab"]).done;
  expect(done).toMatchObject({ code: 0, stdout: expect.stringMatching(/\[node 1\] rate.*best rate: 0.1\n$/s) });
});

test("a link that is cut for a while loses and repeats nothing", async () => {
  const program = `
@sky.function
def count():
    for number in range(300):
        time.sleep(0.01)
        yield number, bytes(20_000)

with sky.Compute() as pool:
    numbers = []
    for number, _ in count() >> pool:
        numbers.append(number)
        if number == 20:
            print("under way")
    print(numbers == list(range(300)))`;
  const running = startPython(useHosts("h1"), caller, program);
  await expect.poll(running.stdout).toContain("under way");
  rig.cut(1);
  await expect.poll(running.stderr).toMatch(/node 0|Node 0/);
  rig.heal(1);
  expect(await running.done).toMatchObject({ code: 0, stdout: "under way\nTrue\n" });
});

test("calls on a host that reboots run again if that is allowed", async () => {
  const program = `
@sky.function(retries=1)
def square(number):
    print("at", number)
    time.sleep(0.2)
    return number**2

with sky.Compute(nodes=2, slots=1) as pool:
    print(square.map(range(40)) >> pool == tuple(number**2 for number in range(40)))`;
  const running = startPython(useHosts(), caller, program);
  await expect.poll(running.stdout).toContain("at 5");
  await rig.reboot(2);
  expect(await running.done).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/True\n$/),
    stderr: expect.stringContaining("The call is tried again."),
  });
});

test("a mounted Volume has what the calls wrote once the pool is closed", async () => {
  const program = `
with sky.Compute(volumes=[sky.Volume("results", "~/results")]) as pool:
    sky.function(os.system)("echo written > ~/results/a.txt") >> pool
sky.Storage().download("results", "a.txt", "a.txt")
print(open("a.txt").read(), end="")`;
  const lab = useHosts("h3");
  await lendRclone(lab);
  expect(await runPython(lab, caller, program)).toBe("written\n");
});
