import { spawn } from "node:child_process";
import { readdirSync } from "node:fs";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { type Objective, objectives, regretOf } from "../test/support/objectives.js";
import { pythonEnvironment, torchEnvironment } from "../test/support/python.js";
import { median } from "./measure.js";

const [seeds, trials] = [20, 60];

async function optuna({ space, regret }: Objective, method: string): Promise<number[]> {
  const python = `${pythonEnvironment(resolve(".cache/python-optuna"), ["optuna", "scipy"], "/usr/bin/python3")}/bin/python`;
  // Its Gaussian process needs PyTorch, which the rigs have already.
  const lib = `${torchEnvironment()}/lib`;
  const env = { ...process.env, OMP_NUM_THREADS: "1", PYTHONPATH: `${lib}/${readdirSync(lib)[0]}/site-packages` };
  const child = spawn(
    "unshare",
    ["--net", python, "bench/optuna_peer.py", JSON.stringify([space, method, seeds, trials])],
    {
      env,
      stdio: ["pipe", "pipe", "inherit"],
    },
  );
  const regrets: number[] = [];
  for await (const line of createInterface({ input: child.stdout })) {
    regrets.push(regret(JSON.parse(line)));
    child.stdin.write(`${regrets.at(-1)}\n`);
  }
  if (regrets.length !== seeds * trials) throw new Error("Optuna did not finish");
  return Array.from({ length: seeds }, (_, seed) => Math.min(...regrets.slice(seed * trials, (seed + 1) * trials)));
}

/** Prints the median regret of each method beside Optuna's. */
export async function search(): Promise<void> {
  console.log("\n| Function | Method | Skylift | Optuna | Met |\n|---|---|---|---|---|");
  for (const [name, objective] of Object.entries(objectives)) {
    for (const method of ["tpe", "gp"] as const) {
      const ours: number[] = [];
      for (let seed = 0; seed < seeds; seed++) ours.push(await regretOf(objective, method, seed, trials));
      const [a, b] = [median(ours), median(await optuna(objective, method))];
      console.log(`| ${name} | ${method} | ${a.toPrecision(2)} | ${b.toPrecision(2)} | ${a <= b ? "yes" : "no"} |`);
    }
  }
}
