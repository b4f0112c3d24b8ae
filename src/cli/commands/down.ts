import type { Command } from "commander";
import { chosenClusters, forEachCluster, withClusters } from "../cluster-names.js";
import { type CommonFlags, client, confirm, subcommand, unlisted } from "../flags.js";

export function down(program: Command): void {
  const command = withClusters(
    subcommand(
      program,
      "down",
      "End a cluster's processes and delete its files; logs and outputs stay",
      "down train -y",
    ),
  )
    .option("-p, --purge", "discard results that are not stored, and forget nodes that cannot be reached")
    .addOption(unlisted("--graceful"));
  command.action(async (_: string[], flags: CommonFlags & { purge?: boolean }) => {
    const sky = client(flags);
    const names = await chosenClusters(sky, command);
    if (names.length > 0) {
      await confirm(`Take down ${names.join(", ")}? That ends its jobs and deletes its files.`, flags);
    }
    await forEachCluster(names, async (name) => {
      await sky.down(name, flags);
      return `Cluster ${name} is down.`;
    });
  });
}
