import type { Command } from "commander";
import { type CommonFlags, client, subcommand, unlisted, wantsJson, withJson } from "../flags.js";
import { gpuList, printJson, printTable, say } from "../terminal.js";

export function check(program: Command): void {
  const command = subcommand(
    program,
    "check",
    "Show which compute Skylift can use, and how to fix what it cannot",
    "check ssh/gpu-box",
  )
    .argument("[INFRA...]", "such as ssh or ssh/HOST; all by default")
    .addOption(unlisted("-v, --verbose"))
    .addOption(unlisted("-w, --workspace <NAME>"));
  withJson(command).action(runCheck);
}

/** Exits with 1 if a host that is set up, or a provider that was asked for, cannot be used. */
export async function runCheck(places: string[], flags: CommonFlags): Promise<void> {
  const sky = client(flags);
  const checks = (
    await Promise.all((places.length > 0 ? places : [undefined]).map((infra) => sky.check({ infra })))
  ).flat();
  if (checks.some(({ ok, hint }) => !ok && (hint === null || places.length > 0))) process.exitCode = 1;
  if (wantsJson(flags)) return printJson(checks);
  const rows = checks.flatMap(({ provider, hint, hosts }) => [
    ...(hint ? [[provider, "-", "not set up", "-", "-", "-"]] : []),
    ...hosts.map(({ infra, host, problem, cpus, memory_gb, gpus }) => {
      const cards = gpuList(Object.fromEntries(gpus.map(({ name, count }) => [name, count]))).join(", ");
      return [
        infra,
        host,
        problem ? "unusable" : "ok",
        cpus ?? "-",
        memory_gb === null ? "-" : `${memory_gb} GB`,
        cards || "-",
      ];
    }),
  ]);
  printTable(["INFRA", "HOST", "STATE", "CPUS", "MEMORY", "GPUS"], rows);
  for (const { provider, hint, hosts } of checks) {
    if (hint) say(`${provider}: ${hint}`);
    for (const { host, problem } of hosts) if (problem) say(`${host}: ${problem}`, "red");
  }
}
