import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Skylift } from "../src/sdk/index.js";
import serverFlags from "../src/sdk/server-flags.json" with { type: "json" };
import { Lab } from "../test/support/lab.js";
import { killNode } from "../test/support/managed.js";
import type { SshRig } from "../test/support/ssh-rig.js";
import { cpuMs, formatRow, header, peakMb, race, summary, time } from "./measure.js";

const cli = [process.execPath, resolve("dist/cli.cjs")];

/** From the moment that `strike` gives, to the first line of the next attempt's `run`. */
async function recoveryMs(
  lab: Lab,
  infra: string,
  folder: string,
  strike: (nodeDir: string) => Promise<number>,
): Promise<number> {
  const file = `${folder}/recovery-${Date.now()}`;
  const run = `echo $(date +%s%3N) $SKYLIFT_NODE_DIR >${file}-$SKYLIFT_ATTEMPT; [ $SKYLIFT_ATTEMPT = 2 ] || sleep 1000`;
  const client = lab.start(["jobs", "launch", "--infra", infra, run]);
  while (!existsSync(`${file}-1`)) await sleep(10);
  await sleep(1200);
  const struckAt = await strike(readFileSync(`${file}-1`, "utf8").trim().split(" ")[1] ?? "");
  await client.done;
  return Number.parseInt(readFileSync(`${file}-2`, "utf8"), 10) - struckAt;
}

export async function recovery(lab: Lab, rig: SshRig): Promise<void> {
  const kill = async (nodeDir: string): Promise<number> => {
    killNode(nodeDir);
    return Date.now();
  };
  const rows: [string, () => Promise<number>][] = [
    ["A local node is killed", () => recoveryMs(lab, "local", lab.project, kill)],
    ["An SSH host restarts", () => recoveryMs(lab, "ssh/h1", rig.home(1), () => rig.reboot(1))],
  ];
  console.log("\n| Loss | Until the next attempt runs | Target |\n|---|---|---|");
  for (const [name, trial] of rows) {
    const samples: number[] = [];
    while (samples.length < 7) samples.push(await trial());
    console.log(`| ${name} | ${summary(samples)} | 1000 ms |`);
  }
}

export async function crowd(): Promise<void> {
  const lines: string[] = [];
  console.log(`\n${header}`);
  for (const count of [1000, 10_000]) {
    const lab = new Lab();
    const args = [...serverFlags, "scripts/run-bundled.mjs", "bench/crowd-server.ts", lab.home];
    const server = spawn(process.execPath, args, { env: lab.env, stdio: ["ignore", "pipe", "inherit"] });
    try {
      await once(server.stdout, "data");
      const [pid = 0, { jobs }] = [server.pid, new Skylift({ home: lab.home, cwd: lab.project })];
      const [start, cpuBefore] = [performance.now(), cpuMs(pid)];
      await jobs.launchMany({ run: "train" }, count);
      while ((await jobs.queue({ limit: 1 }))[0]?.status !== "RUNNING") await sleep(200);
      const [seconds, cpu] = [(performance.now() - start) / 1000, cpuMs(pid) - cpuBefore];
      await sleep(5000);
      if ((await jobs.queue()).filter(({ status }) => status === "RUNNING").length !== count)
        throw new Error("Not all jobs run");
      const restBefore = cpuMs(pid);
      await sleep(30_000);
      const restShare = (cpuMs(pid) - restBefore) / 30_000;
      const run = (...command: string[]): number => time(command, { env: lab.env });
      for (const flags of count === 1000 ? [] : [[], ["--json"]]) {
        const name = `\`${["jobs queue", ...flags].join(" ")}\`, 10,000 live jobs`;
        console.log(
          formatRow(
            await race(name, 5, 21, () => run(...cli, "jobs", "queue", ...flags), [
              "`node -e 0`",
              () => run(process.execPath, "-e", "0"),
            ]),
          ),
        );
      }
      lines.push(
        `| ${count} | ${seconds.toFixed(1)} s | ${(cpu / count).toFixed(1)} ms | ${(100 * restShare).toFixed(1)}% | ${peakMb(pid)} MB |`,
      );
    } finally {
      server.kill("SIGKILL");
      lab.remove();
    }
  }
  console.log(
    `\n| Live jobs | Until all run | CPU for each | CPU at rest | Peak memory |\n|---|---|---|---|---|\n${lines.join("\n")}`,
  );
}

export async function trials(lab: Lab): Promise<void> {
  const [count, parallel] = [500, 4];
  const command = 'sleep 0.1; echo "{\\"loss\\": $X}" >>"$SKYLIFT_METRICS"';
  const sweep = {
    metric: { name: "loss", goal: "min" },
    search: "random",
    trials: count,
    parallel,
    params: { X: { float: [0, 1] } },
  };
  const task = lab.task({ sweep, run: command });
  const run = (...words: string[]): number =>
    time(words, { cwd: lab.project, env: { ...lab.env, COMMAND: command, SKYLIFT_METRICS: "metrics" } });
  const xargs = (): number =>
    run("sh", "-c", `seq ${count} | xargs -P ${parallel} -I N env X=N bash --norc -c "$COMMAND"`);
  console.log(`\n${header}`);
  console.log(
    formatRow(
      await race("500 trials of 100 ms", 1.25, 3, () => run(...cli, "sweep", "launch", "--infra", "local", task), [
        "`xargs -P 4`",
        xargs,
      ]),
    ),
  );
}
