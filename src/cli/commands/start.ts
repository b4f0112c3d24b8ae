import type { Command } from "commander";
import { chosenClusters, forEachCluster, withClusters } from "../cluster-names.js";
import {
  type AutostopFlags,
  autostopOf,
  type CommonFlags,
  client,
  subcommand,
  unlisted,
  usageError,
  withAutostop,
} from "../flags.js";
import { untilUp } from "../retry.js";

export function start(program: Command): void {
  const command = withAutostop(
    withClusters(subcommand(program, "start", "Start a stopped cluster again", "start train -i 30")),
    "idle-minutes-to-autostop",
  )
    .option("-r, --retry-until-up", "wait for room instead of failing")
    .addOption(unlisted("-f, --force"));
  command.action(async (_: string[], flags: CommonFlags & AutostopFlags & { retryUntilUp?: boolean }) => {
    const autostop = autostopOf(flags);
    if (autostop.down && autostop.idleMinutes === undefined) usageError(command, "--down needs -i MINUTES here");
    const sky = client(flags);
    await forEachCluster(await chosenClusters(sky, command), async (name) => {
      await untilUp(() => sky.start(name), flags);
      if (autostop.idleMinutes !== undefined) await sky.autostop(name, autostop);
      return `Cluster ${name} is up.`;
    });
  });
}
