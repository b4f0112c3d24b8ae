import type { Command } from "commander";
import { chosenClusters, forEachCluster, withClusters } from "../cluster-names.js";
import { type CommonFlags, client, confirm, subcommand, unlisted } from "../flags.js";

export function stop(program: Command): void {
  const command = withClusters(
    subcommand(program, "stop", "End a cluster's processes and free its GPUs, but keep its files", "stop train -y"),
  );
  command.addOption(unlisted("--graceful")).action(async (_: string[], flags: CommonFlags) => {
    const sky = client(flags);
    const names = await chosenClusters(sky, command);
    if (names.length > 0) await confirm(`Stop ${names.join(", ")}? That ends its jobs.`, flags);
    await forEachCluster(names, async (name) => {
      await sky.stop(name);
      return `Cluster ${name} is stopped. \`skylift start ${name}\` brings it back.`;
    });
  });
}
