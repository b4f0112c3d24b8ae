import { execFileSync } from "node:child_process";
import { appendFileSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { a100, agentPid, type Lab, processesWith } from "../support/lab.js";
import { SshRig } from "../support/ssh-rig.js";
import { awaitFile, countTo, useLab } from "../support/use-lab.js";

let rig: SshRig;
beforeAll(async () => {
  rig = await SshRig.start([
    { gpus: [a100, a100] },
    { gpus: ["Tesla T4, 15360, 0"] },
    { hide: ["node", "nodejs", "rsync", "sudo", "python3*"] },
  ]);
  // Accounts that talk at login, as real ones do.
  for (const host of [1, 2, 3]) {
    writeFileSync(
      join(rig.home(host), ".bashrc"),
      "echo 'Welcome!'; printf 'no newline'; echo 'bash: warning: setlocale: cannot change locale' >&2\n",
    );
  }
});
afterAll(() => rig?.stop());

function useGroup(config?: object): Lab {
  const lab = useLab(rig.lab(config));
  lab.write({ [join(lab.home, "ssh_node_pools.yaml")]: "lab:\n  hosts: [h1, h2, h3]\n" });
  return lab;
}

function cut(host: number): void {
  rig.cut(host);
  onTestFinished(() => rig.heal(host));
}

/** A file that jobs on every host can see, and that lets them go on. */
function gate(): { wait: string; open(): void } {
  const file = join(rig.dir, `gate-${Math.random()}`);
  return { wait: awaitFile(file), open: () => writeFileSync(file, "") };
}

test("a gang runs on three hosts as their unprivileged accounts, one of them without Node.js, and down leaves nothing", async () => {
  const lab = useGroup();
  lab.write({ "data.txt": "sent\n" });
  const run =
    "echo $(id -un) $SKYPILOT_NODE_IPS $(cat data.txt /mnt/in/data.txt); (setsid sleep 1000 &); id -un > $SKYLIFT_OUT/$SKYPILOT_NODE_RANK";
  const { stdout, stderr } = await lab.run(
    "launch",
    "-c",
    "c",
    "--outputs-dir",
    "out",
    lab.task({ num_nodes: 3, workdir: ".", file_mounts: { "/mnt/in": "." }, run }),
  );
  const ips = [1, 2, 3].map(rig.ip);
  expect(stdout.trim().split("\n").sort(), stderr).toEqual(
    [1, 2, 3].map((host) => `[rank ${host - 1}] ${rig.user(host)} ${ips.join(" ")} sent sent`),
  );
  expect(lab.read("out/2")).toBe(`${rig.user(3)}\n`);
  expect(await lab.clusters()).toMatchObject([
    { infra: "ssh/lab", status: "UP", nodes: ips.map((ip, rank) => ({ ip, rank })) },
  ]);
  const runtimes = (host: number) =>
    readdirSync(join(rig.home(host), ".skylift/runtime")).filter((name) => name.startsWith("node-")).length;
  expect([runtimes(1), runtimes(3)]).toEqual([0, 1]);
  expect(await lab.ok("shell", "c", "--node", "1", "echo \"$(id -un)\" 'a  b'; cat /mnt/in/data.txt")).toContain(
    `${rig.user(2)} a  b\nsent\n`,
  );

  await lab.ok("down", "c", "-y");
  expect([1, 2, 3].flatMap((host) => rig.processes(host).filter((line) => !line.startsWith("sshd")))).toEqual([]);
  await expect
    .poll(() => [[1, 2, 3].flatMap((host) => rig.processes(host)), processesWith(rig.configFile)])
    .toEqual([[], []]);
  expect([1, 2, 3].flatMap((host) => readdirSync(join(rig.home(host), ".skylift/nodes")))).toEqual([]);
});

test("hosts are probed, and clusters go where there is room", async () => {
  const lab = useGroup();
  const cpus = Number(rig.ssh("h1", "nproc").match(/\d+$/m)?.[0]);
  const hosts = [[{ name: "A100", count: 2, free: 2 }], [{ name: "T4", count: 1 }], []].map((gpus, at) => ({
    host: `h${at + 1}`,
    cpus,
    gpus,
  }));
  expect(await lab.json("ssh", "up")).toMatchObject([{ provider: "ssh", ok: true, hosts }]);
  const where = "echo $(id -un) $CUDA_VISIBLE_DEVICES";
  expect(await lab.ok("launch", "--gpus", "A100", where)).toBe(`${rig.user(1)} 0\n`);
  // The same machine under another name.
  expect(await lab.ok("launch", "--infra", `ssh/${rig.user(1)}@${rig.ip(1)}`, "--gpus", "A100", where)).toBe(
    `${rig.user(1)} 1\n`,
  );
  expect((await lab.run("launch", "--gpus", "A100", where)).stderr).toMatch(
    /no room now.*h1: .*A100:2 \(0 free\).*h2: .*T4:1.*h3: .*no GPU/s,
  );
  expect(await lab.ok("launch", "--cpus", String(cpus), where)).toBe(`${rig.user(3)}\n`);
  expect(await lab.ok("launch", "--cpus", "1", where)).toBe(`${rig.user(2)}\n`);
  expect((await lab.run("launch", "--num-nodes", "4", "true")).stderr).toContain("Nothing here can give 4 nodes");
});

test("a host whose key is unknown or has changed is refused", async () => {
  const lab = useLab(rig.lab());
  const otherKey = readFileSync(join(rig.dir, "id.pub"), "utf8");
  for (const [known, message] of [
    ["", "its host key is not known"],
    [`* ${otherKey}`, "its host key has changed"],
  ] as const) {
    lab.write({ known, config: `UserKnownHostsFile ${lab.path("known")}\nInclude ${rig.configFile}\n` });
    const result = await lab.run(
      "launch",
      "--config",
      `ssh.config_file=${lab.path("config")}`,
      "--infra",
      "ssh/h1",
      "true",
    );
    expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
  }
  expect((await lab.run("check", "ssh/nobody@h1")).stderr).toContain("it refused the login");
  expect(await lab.clusters()).toEqual([]);
});

test("a group's own user and key win over Host *, and `ssh CLUSTER` works once the user agrees", async () => {
  const lab = useLab(rig.lab());
  const own = `Host h2\n HostName ${rig.ip(2)}\nHost *\n User wrong\n UserKnownHostsFile ${rig.dir}/known\n BatchMode yes\n`;
  const groups = `one:\n  user: ${rig.user(1)}\n  identity_file: ${rig.dir}/id\n  password: unused\n  hosts:\n    - ip: ${rig.ip(1)}\n`;
  lab.write({
    config: own,
    "../user/.sky/ssh_node_pools.yaml": groups,
    [join(lab.home, "config.yaml")]: `ssh: {config_file: ${lab.path("config")}}`,
  });
  expect((await lab.run("launch", "-c", "box", "-y", "true")).stderr).toContain("skylift ssh include");
  await lab.ok("launch", "-c", "h2", "true");
  expect(lab.read("config")).toBe(own);
  await lab.ok("ssh", "include");
  await lab.ok("ssh", "include");
  expect([lab.read("config").endsWith(own), lab.read("config").match(/^Include/gm)?.length]).toEqual([true, 1]);
  const ssh = (...args: string[]) =>
    execFileSync("nsenter", [...rig.inHub.slice(1), "ssh", "-F", lab.path("config"), ...args], {
      encoding: "utf8",
      stdio: "pipe",
    });
  expect(ssh("box", "id -un")).toContain(rig.user(1));
  // A cluster named like one of the user's hosts does not take the name over.
  expect(ssh("-G", "h2")).toContain(`hostname ${rig.ip(2)}\n`);
  await lab.ok("down", "box", "-y");
  expect(ssh("-G", "box")).toContain("hostname box\n");
});

test.each(["the link is cut", "the agent is killed", "the server is killed"])(
  "when %s, the job runs on and every line comes once",
  async (fault) => {
    const lab = useGroup();
    const [half, end] = [gate(), gate()];
    const run = `seq 1000; ${half.wait}; seq 1001 2000; touch ~/past-half; ${end.wait}; seq 2001 3000; exit $((SKYPILOT_NODE_RANK * 7))`;
    await lab.ok("launch", "-c", "c", "-d", "--num-nodes", "2", run);
    const [, node] = (await lab.clusters())[0]?.nodes ?? [];
    const host = Number(node?.host.slice(1));
    const client = lab.start(["logs", "c", "--raw", "--rank", "1"]);
    await expect.poll(client.stdout).toBe(countTo(1000));
    if (fault === "the link is cut") cut(host);
    if (fault === "the agent is killed") process.kill(agentPid(node?.home), "SIGKILL");
    if (fault === "the server is killed") await lab.killServer();
    half.open();
    await expect.poll(() => readdirSync(node?.home ?? "")).toContain("past-half");
    if (fault === "the link is cut") {
      await expect.poll(client.stderr).toContain(`Cannot reach node 1 (${node?.host})`);
      expect([(await lab.clusters())[0]?.status, await lab.statuses("c")]).toEqual(["INIT", ["RUNNING"]]);
    }
    end.open();
    rig.heal(host);
    expect(await client.done).toMatchObject({ code: 100, stdout: countTo(3000) });
    expect([(await lab.clusters())[0]?.status, (await lab.jobs("c"))[0]?.exit_code]).toEqual(["UP", 7]);
  },
);

test("a killed server leaves no ssh behind, even under a running job", async () => {
  const lab = useGroup();
  await lab.ok("launch", "-c", "c", "-d", "--infra", "ssh/h1", "sleep 1000");
  await expect.poll(() => lab.statuses("c")).toEqual(["RUNNING"]);
  expect(processesWith(rig.configFile)).toHaveLength(1);
  await lab.killServer();
  await expect.poll(() => processesWith(rig.configFile)).toEqual([]);
  expect([rig.processes(1).includes("sleep 1000"), await lab.statuses("c")]).toEqual([true, ["RUNNING"]]);
});

test("a node that stays silent is named and its gang ended; when it is back, its rank is stopped", async () => {
  const lab = useGroup({ timeouts: { node_lost: "2s" } });
  const client = lab.start([
    "launch",
    "-c",
    "c",
    "--num-nodes",
    "3",
    "--down",
    "-i",
    "60",
    "echo 1 > $SKYLIFT_OUT/part; echo up; sleep 1000",
  ]);
  await expect.poll(() => client.stdout().match(/up/g)?.length).toBe(3);
  cut(2);
  expect(await client.done).toMatchObject({
    code: 100,
    stderr: expect.stringContaining("node 1 (h2) was lost: it did not answer for 2s. Skylift stopped ranks 0, 2"),
  });
  expect(rig.processes(2)).toContain("sleep 1000");
  rig.heal(2);
  await expect.poll(() => rig.processes(2)).not.toContain("sleep 1000");
  await lab.ok("exec", "c", "--num-nodes", "3", "true");
  const [cluster] = await lab.clusters();
  const kept = () => cluster?.nodes.map(({ home }) => existsSync(`${home}/unfetched-outputs-1/part`));
  await expect.poll(kept).toEqual([false, true, false]);
  expect(await lab.run("down", "c", "-y")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/stopped rather than taken down.*node 1 \(h2\) has ~\/unfetched-outputs-1/),
  });
  expect(kept()).toEqual([false, true, false]);
  await lab.ok("start", "c", "-y");
  await lab.ok("shell", "c", "--node", "1", "rm -r ~/unfetched-outputs-1");
  await lab.ok("down", "c", "-y");
});

test("after a host restarts, its job has failed and does not run again", async () => {
  const lab = useGroup();
  const client = lab.start(["launch", "-c", "c", "--infra", "ssh/h2", "echo once | tee -a starts; sleep 1000"]);
  await expect.poll(client.stdout).toBe("once\n");
  await rig.reboot(2);
  expect(await client.done).toMatchObject({ code: 100, stderr: expect.stringContaining("its runner died") });
  expect(await lab.ok("exec", "c", "cat starts")).toBe("once\n");
});

test("down keeps trying while a host is unreachable, and --purge gives up on it", async () => {
  const lab = useGroup();
  for (const name of ["patient", "hasty"]) {
    await lab.ok("launch", "-c", name, "-d", "--infra", "ssh/h2", `sleep ${name === "hasty" ? 20 : 1000}`);
  }
  cut(2);
  expect(await lab.run("down", "patient", "-y")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("skylift down --purge patient"),
  });
  await lab.ok("down", "hasty", "-y", "--purge");
  expect(await lab.clusters()).toMatchObject([
    { name: "patient", status: "INIT", problem: expect.stringMatching(/^It is going down/) },
  ]);
  rig.heal(2);
  await expect.poll(() => lab.clusters()).toEqual([]);
  expect(rig.processes(2)).not.toContain("sleep 1000");
});

test("a launch that fails on one host leaves nothing on the others", async () => {
  const lab = useGroup();
  await lab.ok("launch", "--down", "--infra", "ssh/h2", "true");
  const nodes = join(rig.home(2), ".skylift/nodes");
  execFileSync("chmod", ["500", nodes]);
  onTestFinished(() => void execFileSync("chmod", ["700", nodes]));
  const result = await lab.run("launch", "--num-nodes", "3", "true");
  expect(result).toMatchObject({
    code: 100,
    stderr: expect.stringMatching(/Cannot use node 1 \(h2\): Skylift cannot write its files there.*Permission denied/),
  });
  expect([await lab.clusters(), readdirSync(join(rig.home(1), ".skylift/nodes"))]).toEqual([[], []]);
});

test("a host that has Python but no pip gets one, and a host with no Python says what it lacks", async () => {
  const lab = useGroup();
  expect(
    await lab.ok("launch", "--infra", "ssh/h1", "python -c 'import sys; print(sys.prefix)'; pip --version"),
  ).toMatch(/\.skylift\/nodes\/.*\npip \d+/);
  // Loopback, where nothing listens.
  const result = await lab.run(
    "launch",
    "--infra",
    "ssh/h3",
    "--env",
    "SKYLIFT_UV_URL=http://127.0.0.1:9/uv.tar.gz",
    "python -V",
  );
  expect(result).toMatchObject({
    code: 100,
    stdout: expect.stringMatching(/This node has no Python.*Cannot install uv/s),
  });
});

test("a login shell that is not POSIX does no harm", async () => {
  const lab = useGroup();
  execFileSync("usermod", ["-s", "/usr/bin/fish", rig.user(2)]);
  onTestFinished(() => void execFileSync("usermod", ["-s", "/bin/bash", rig.user(2)]));
  appendFileSync(lab.path("x"), "");
  expect(await lab.ok("launch", "-c", "c", "--infra", "ssh/h2", "--workdir", ".", "ls")).toBe("x\n");
  expect(await lab.ok("shell", "c", `printf '%s\\n' "it's" '\\\\'`)).toBe("it's\n\\\\\n");
});

test("jobs get what the account's login sets up, unless that never finishes", async () => {
  const lab = useGroup();
  const profile = join(rig.home(1), ".bash_profile");
  onTestFinished(() => rmSync(profile));
  const run = `echo $CUDA_HOME \${PATH//*cuda*/found}`;
  writeFileSync(profile, "echo noise; export CUDA_HOME=/opt/cuda; case $- in *i*) PATH=/opt/cuda/bin:$PATH;; esac\n");
  expect(await lab.ok("launch", "-c", "a", "--infra", "ssh/h1", run)).toBe("/opt/cuda found\n");
  expect(await lab.ok("shell", "a", run)).toContain("/opt/cuda found\n");
  writeFileSync(profile, "exec sh\n");
  expect(await lab.ok("launch", "--infra", "ssh/h1", "echo fine")).toBe("fine\n");
});

test("outputs that cannot be read are named and kept, and the rest come back", async () => {
  const lab = useGroup();
  const { wait, open } = gate();
  const run = `cd $SKYLIFT_OUT; echo 1 > model; echo 2 > locked; chmod 0 locked; pwd; ${wait}`;
  const client = lab.start(["launch", "-c", "c", "--infra", "ssh/h1", "--down", "--outputs-dir", "out", run]);
  await expect.poll(client.stdout).toContain("/out\n");
  writeFileSync(join(client.stdout().trim(), "by-root"), "3\n", { mode: 0o600 });
  open();
  expect((await client.done).stderr).toMatch(
    /cannot read, such as by-root. .*kept there as ~\/unfetched-outputs-1.*stopped rather than taken down/s,
  );
  expect([lab.read("out/model"), lab.read("out/locked"), (await lab.clusters())[0]?.status]).toEqual([
    "1\n",
    "2\n",
    "STOPPED",
  ]);
  expect(await lab.ok("launch", "-c", "c", "ls ~/unfetched-outputs-1")).toBe("by-root\nlocked\nmodel\n");
});

test("on a terminal, the first launch asks before it touches the user's SSH config, and only once", async () => {
  for (const answer of ["n", "y"]) {
    const lab = useLab(rig.lab());
    const own = `Include ${rig.configFile}\n`;
    lab.write({ config: own, [join(lab.home, "config.yaml")]: `ssh: {config_file: ${lab.path("config")}}` });
    const command = `${rig.inHub.join(" ")} ${process.execPath} ${resolve("dist/cli.cjs")} launch -c box --infra ssh/h1 true`;
    await lab.ok("launch", "-c", "box", "--infra", "ssh/h1");
    const onTerminal = () =>
      execFileSync("script", ["-qec", command, "/dev/null"], {
        env: lab.env,
        input: `${answer}\n`,
        encoding: "utf8",
        timeout: 30_000,
      });
    expect(onTerminal()).toContain(`Add an Include line to ${lab.path("config")}`);
    expect(lab.read("config") === own).toBe(answer === "n");
    expect(onTerminal()).not.toContain("Add an Include line");
  }
});
