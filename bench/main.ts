// Prints the tables of docs/performance.md. Needs root, for the SSH hosts. Usage: npm run bench [-- NAME...]
import { randomBytes } from "node:crypto";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { agentPid, Lab, rssMb } from "../test/support/lab.js";
import { torchEnvironment } from "../test/support/python.js";
import { SshRig } from "../test/support/ssh-rig.js";
import { functions } from "./functions.js";
import { crowd, recovery, trials } from "./managed.js";
import { cpuMs, formatRow, header, type Row, race, time } from "./measure.js";
import { packing } from "./packing.js";
import { search } from "./search.js";
import { storage } from "./storage.js";

const cli = [process.execPath, resolve("dist/cli.cjs")];

interface Bench {
  lab: Lab;
  rig: SshRig;
  /** Times a command in the project folder, where the SSH hosts can be reached. */
  inHub(...command: string[]): number;
}

async function* commands({ lab }: Bench): AsyncGenerator<Row> {
  const run = (...command: string[]): number => time(command, { cwd: lab.project, env: lab.env });
  const floor: [string, () => number] = ["`node -e 0`", () => run(process.execPath, "-e", "0")];
  await lab.ok("launch", "-c", "near", "--infra", "local", "true");
  await lab.ok("launch", "-c", "far", "--infra", "ssh/h1", "true");
  yield await race("`status`", 2, 41, () => run(...cli, "status"), floor);
  yield await race("`exec CLUSTER true`, local", 3, 41, () => run(...cli, "exec", "near", "true"), floor);
  yield await race("`exec CLUSTER true`, SSH", 3, 41, () => run(...cli, "exec", "far", "true"), floor);
}

async function* launch({ lab, rig, inHub }: Bench): AsyncGenerator<Row> {
  const login: [string, () => number] = ["`ssh host true`", () => inHub("ssh", "-F", rig.configFile, "h1", "true")];
  const trial = (cold: boolean) => async (): Promise<number> => {
    if (cold) await lab.ok("server", "stop");
    const took = inHub(...cli, "launch", "-c", "new", "--infra", "ssh/h1", "true");
    await lab.ok("down", "new", "-y");
    return took;
  };
  yield await race("First `launch` on an SSH host", 4, 11, trial(false), login);
  yield await race("The same, starting the server too", 4, 11, trial(true), login);
}

async function* sync({ lab, rig, inHub }: Bench): AsyncGenerator<Row> {
  for (let file = 0; file < 20_000; file++) {
    lab.write({ [`tree/${file % 200}/${file}.txt`]: randomBytes(1024).toString("hex") });
  }
  // Files written in the last two seconds are compared by content whatever their times say.
  await sleep(2000);
  const rsync = (target: string): number =>
    inHub("rsync", "-az", "-e", `ssh -F ${rig.configFile}`, "tree/", `h1:${target}/`);
  const copy = (cluster: string): number => inHub(...cli, "exec", cluster, "--workdir", "tree", "true");
  // Nothing is deleted between rounds, since a file system is slow for a while after that.
  let round = 0;
  const first = async (): Promise<number> => {
    await lab.ok("launch", "-c", `sync${++round}`, "--infra", "ssh/h1", "true");
    return copy(`sync${round}`);
  };
  yield await race("Sync 20,000 files, first time", 1, 5, first, ["`rsync -az`", () => rsync(`copy${round}`)]);
  yield await race("Sync 20,000 files, unchanged", 1, 11, () => copy("sync1"), ["`rsync -az`", () => rsync("copy1")]);
}

async function* torch({ lab, inHub }: Bench): AsyncGenerator<Row> {
  const bin = `${torchEnvironment()}/bin`;
  lab.write({
    "meet.py": "import torch.distributed as d\nd.init_process_group('gloo')\nd.barrier()\nd.destroy_process_group()\n",
  });
  const task = lab.task({ framework: "torch", num_nodes: 2, run: `${bin}/python ${lab.path("meet.py")}` });
  await lab.ok("launch", "-c", "pair", "--infra", "local", "--num-nodes", "2", "true");
  const torchrun = (): number =>
    inHub(
      "env",
      "GLOO_SOCKET_IFNAME=lo",
      `${bin}/torchrun`,
      "--nproc-per-node=2",
      "--master-addr=127.0.0.1",
      "--master-port=29500",
      "meet.py",
    );
  yield await race("Two PyTorch ranks meet and exit", 0.6, 7, () => inHub(...cli, "exec", "pair", task), [
    "`torchrun`",
    torchrun,
  ]);
}

async function idle(lab: Lab, cluster: string, when: string): Promise<void> {
  const [found] = await lab.clusters(cluster);
  const programs = [
    { name: "Server", pid: await lab.serverPid(), targetMb: 90 },
    { name: "Agent", pid: agentPid(found?.nodes[0]?.home), targetMb: 60 },
  ];
  await sleep(25_000);
  const before = programs.map(({ pid }) => cpuMs(pid));
  await sleep(20_000);
  for (const [index, { name, pid, targetMb }] of programs.entries()) {
    const megabytes = (rssMb(pid) * 1024 ** 2) / 1e6;
    console.log(
      `| ${name}, ${when} | ${megabytes.toFixed(0)} MB | ${targetMb} MB | ${cpuMs(pid) - (before[index] ?? 0)} ms |`,
    );
  }
}

const wanted = (name: string): boolean => process.argv.length === 2 || process.argv.includes(name);
const rig = await SshRig.start([{}]);
const lab = new Lab(rig.lab());
try {
  const inHub = (...command: string[]): number => time([...rig.inHub, ...command], { cwd: lab.project, env: lab.env });
  const races = Object.entries({ commands, launch, torch, sync }).filter(([name]) => wanted(name));
  if (races.length > 0) console.log(header);
  for (const [name, rows] of races) {
    if (name !== "commands") await lab.ok("down", "--all", "-y");
    for await (const row of rows({ lab, rig, inHub })) console.log(formatRow(row));
  }
  if (wanted("idle")) {
    console.log("\n| Idle program | Resident memory | Target | CPU time in 20 s |\n|---|---|---|---|");
    if (wanted("sync")) await idle(lab, "sync1", "after all of the above");
    await lab.ok("server", "stop");
    await lab.ok("launch", "-c", "idle", "--infra", "ssh/h1", "true");
    await idle(lab, "idle", "after one launch");
  }
  if (wanted("pack")) await packing(lab);
  await storage(lab, rig, wanted);
  if (wanted("recovery")) await recovery(lab, rig);
  if (wanted("trials")) await trials(lab);
  if (wanted("crowd")) await crowd();
  if (wanted("functions")) await functions();
  if (wanted("search")) await search();
} finally {
  await lab.close();
  await rig.stop();
}
