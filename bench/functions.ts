import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { Lab } from "../test/support/lab.js";
import { frameworksEnvironment } from "../test/support/python.js";
import { SshRig } from "../test/support/ssh-rig.js";
import { median } from "./measure.js";

type Figures = Record<string, number>;
const rounds = 5;

/** Proportional, so that pages which processes share count once. */
function memoryMb(rig: SshRig): number {
  const pssOf = (pid: number): number => {
    try {
      return Number(/^Pss: +(\d+)/m.exec(readFileSync(`/proc/${pid}/smaps_rollup`, "utf8"))?.[1] ?? 0);
    } catch {
      return 0;
    }
  };
  return (rig.pids().reduce((sum, pid) => sum + pssOf(pid), 0) * 1024) / 1e6;
}

/** Prints the figures of Python calls on two slots: on a local node, on two SSH hosts, and in Ray. */
export async function functions(): Promise<void> {
  const python = `${frameworksEnvironment()}/bin/python`;
  const rig = await SshRig.start([{}, {}]);
  const lab = new Lab({ ...rig.lab(), env: { PYTHONPATH: resolve("python"), RAY_USAGE_STATS_ENABLED: "0" } });
  // Where the hosts can read it.
  const peer = join(rig.dir, "functions_peer.py");
  cpSync("bench/functions_peer.py", peer);
  execFileSync(python, ["-m", "compileall", "-q", "python/skylift"]);
  lab.write({ [join(lab.home, "ssh_node_pools.yaml")]: "lab: {hosts: [h1, h2]}" });
  const idleMb = memoryMb(rig);

  async function measure(...args: string[]): Promise<Figures> {
    const [file = "", ...rest] = [...rig.inHub, python, peer, ...args];
    const child = spawn(file, rest, { cwd: lab.project, env: lab.env, stdio: ["pipe", "pipe", "inherit"] });
    const exited = once(child, "exit");
    let figures: Figures | undefined;
    for await (const line of createInterface({ input: child.stdout })) {
      figures = { ...JSON.parse(line), memory_mb: memoryMb(rig) - idleMb };
      child.stdin.end();
    }
    if ((await exited)[0] !== 0 || !figures) throw new Error(`${args.join(" ")} failed`);
    return figures;
  }

  /** Each tool in turn, with no server left from the one before. */
  async function samples(what: string, isWarm: boolean): Promise<Figures[][]> {
    const tools = [
      ["skylift", what, "local", "1"],
      ["skylift", what, "ssh/lab", "2"],
      ...(what === "array" ? [["copy"], ["copy", "ssh", "-F", rig.configFile, "h1"]] : []),
      ["ray", what],
    ];
    const found = tools.map((): Figures[] => []);
    for (let round = 0; round < (what === "array" ? 3 : rounds); round++) {
      for (const [at, tool] of tools.entries()) {
        await lab.ok("server", "stop");
        if (isWarm && tool[0] === "skylift") await measure(tool[0], "first", ...tool.slice(2));
        found[at]?.push(await measure(...tool));
      }
    }
    return found;
  }

  function print(name: string, found: Figures[][], key: string, digits = 0): void {
    const cells = found.map((list) => {
      const values = list.map((figures) => figures[key] ?? Number.NaN);
      const [middle, low, high] = [median(values), Math.min(...values), Math.max(...values)];
      return `${middle.toFixed(digits)} (${low.toFixed(digits)}–${high.toFixed(digits)})`;
    });
    console.log(`| ${name} | ${cells.join(" | ")} |`);
  }

  try {
    await measure("skylift", "first", "ssh/lab", "2");
    console.log("\n| Python functions | Skylift, local | Skylift, SSH | Ray |\n|---|---|---|---|");
    const cold = await samples("first", false);
    print("Import to first result, starting the server too, ms", cold, "first_ms");
    print("Memory at the first result, MB", cold, "memory_mb");
    const calls = await samples("calls", true);
    print("Import to first result, ms", calls, "first_ms");
    print("No-op calls a second", calls, "per_second");
    print("Round trip, µs", calls, "trip_us");
    print("Busy on 100 ms calls, %", calls, "busy", 1);
    print("Memory after those calls, MB", calls, "memory_mb");
    console.log(
      "\n| Array | Skylift, local | Skylift, SSH | Socket copy | Copy through ssh | Ray |\n|---|---|---|---|---|---|",
    );
    print("1 GB as an argument, s", await samples("array", false), "seconds", 2);
  } finally {
    await lab.close();
    await rig.stop();
  }
}
