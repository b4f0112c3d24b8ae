import { type Command, Option } from "commander";
import { formatDuration } from "../../sdk/internal.js";
import { chosenClusters, forEachCluster, withClusters } from "../cluster-names.js";
import { type AutostopFlags, autostopOf, type CommonFlags, client, subcommand, withAutostop } from "../flags.js";

const defaultMinutes = 5;

export function autostop(program: Command): void {
  const description = `Stop a cluster, or take it down, once it has been idle (${defaultMinutes} minutes by default)`;
  const command = withAutostop(
    withClusters(subcommand(program, "autostop", description, "autostop train -i 30 --down")),
    "idle-minutes",
  );
  command.addOption(new Option("--cancel", "switch it off").conflicts(["idleMinutes", "down"]));
  command.action(async (_: string[], flags: CommonFlags & AutostopFlags & { cancel?: boolean }) => {
    const sky = client(flags);
    const { idleMinutes = defaultMinutes, ...rest } = autostopOf(flags);
    await forEachCluster(await chosenClusters(sky, command), async (name) => {
      await sky.autostop(name, flags.cancel ? null : { idleMinutes, ...rest });
      if (flags.cancel) return `Cluster ${name} stays up when idle.`;
      return `Cluster ${name} ${flags.down ? "goes down" : "stops"} after ${formatDuration(idleMinutes * 60_000)} idle.`;
    });
  });
}
