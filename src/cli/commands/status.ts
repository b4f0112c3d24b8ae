import type { Command } from "commander";
import { type ClusterInfo, SkyliftError } from "../../sdk/index.js";
import { formatDuration } from "../../sdk/internal.js";
import { matchesGlob } from "../cluster-names.js";
import {
  type CommonFlags,
  client,
  subcommand,
  unlisted,
  usageError,
  wantsJson,
  wholeNumber,
  withJson,
} from "../flags.js";
import { ago, formatNodes, print, printJson, printTable, say } from "../terminal.js";

interface Flags extends CommonFlags {
  refresh?: boolean;
  verbose?: boolean;
  ip?: boolean;
  endpoints?: boolean;
  endpoint?: number;
}

export function status(program: Command): void {
  const command = subcommand(program, "status", "List the clusters", "status --refresh")
    .argument("[CLUSTER...]", "names or patterns; all by default")
    .option("-r, --refresh", "check first that every node answers")
    .option("-v, --verbose", "also list each node, and its home folder")
    .option("--ip", "print one cluster's head address")
    .option("--endpoints", "print the addresses of one cluster's ports")
    .option("--endpoint <PORT>", "print the address of this port", wholeNumber)
    .addOption(unlisted("-u, --all-users"));
  withJson(command).action(async (patterns: string[], flags: Flags) => {
    const wantsAddress = flags.ip || flags.endpoints || flags.endpoint !== undefined;
    if (wantsAddress && patterns.length !== 1) {
      usageError(command, "--ip, --endpoint and --endpoints take exactly one cluster");
    }
    const all = await client(flags).status(flags);
    const clusters = all.filter(
      ({ name }) => patterns.length === 0 || patterns.some((pattern) => matchesGlob(name, pattern)),
    );
    if (wantsAddress) return printAddresses(clusters, patterns[0] ?? "", flags);
    if (wantsJson(flags)) return printJson(clusters);
    if (clusters.length === 0) {
      return say(all.length > 0 ? "No cluster matches." : "There are no clusters. Start one with `skylift launch`.");
    }
    printTable(["NAME", "STATUS", "INFRA", "RESOURCES", "AUTOSTOP", "LAUNCHED"], clusters.map(row));
    if (flags.verbose) {
      print("\n");
      const nodes = clusters.flatMap(({ name, nodes }) =>
        nodes.map(({ rank, host, ip, home }) => [name, rank, host, ip ?? "-", home ?? "-"]),
      );
      printTable(["CLUSTER", "NODE", "HOST", "IP", "HOME"], nodes);
    }
    for (const { name, problem } of clusters) if (problem) say(`${name}: ${problem}`, "yellow");
  });
}

function row({ name, status, infra, num_nodes, cpus, accelerators, autostop, launched_at }: ClusterInfo): string[] {
  const resources = formatNodes(num_nodes, { cpus, accelerators });
  const idle = autostop ? `${formatDuration(autostop.idle_minutes * 60_000)}${autostop.down ? " (down)" : ""}` : "-";
  return [name, status, infra, resources, idle, ago(launched_at)];
}

function printAddresses([cluster, another]: ClusterInfo[], pattern: string, { ip, endpoint }: Flags): void {
  const head = cluster?.nodes[0]?.ip;
  if (!cluster || another || !head) {
    throw new SkyliftError(
      "not_found",
      `${pattern} does not name one cluster that is up. \`skylift status\` lists them.`,
    );
  }
  const host = head.includes(":") ? `[${head}]` : head;
  if (ip) print(`${head}\n`);
  else if (endpoint !== undefined) print(`${host}:${endpoint}\n`);
  else if (cluster.ports.length === 0) say(`Cluster ${cluster.name} was launched without resources.ports.`);
  else for (const ports of cluster.ports) print(`${ports}: ${host}:${ports}\n`);
}
