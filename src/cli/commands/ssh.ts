import type { Command } from "commander";
import { type Skylift, SkyliftError } from "../../sdk/index.js";
import { shellQuote } from "../../sdk/internal.js";
import { type CommonFlags, client, subcommand, unlisted, withJson } from "../flags.js";
import { ask, say } from "../terminal.js";
import { runCheck } from "./check.js";

export function ssh(program: Command): void {
  const group = program
    .command("ssh")
    .helpCommand(false)
    .description("Check SSH host groups, and make `ssh CLUSTER` work");

  withJson(subcommand(group, "up", "Check the host groups; they need no installing", "ssh up --infra lab"))
    .option("--infra <GROUP>", "only this group")
    .addOption(unlisted("-f, --file <FILE>"))
    .addOption(unlisted("--async"))
    .action((flags: CommonFlags & { infra?: string; file?: string }) => {
      if (flags.file) {
        throw new SkyliftError(
          "invalid",
          `Host groups are read from $SKYLIFT_HOME/ssh_node_pools.yaml. Copy ${flags.file} there.`,
        );
      }
      return runCheck([flags.infra ? `ssh/${flags.infra.replace(/^ssh\//, "")}` : "ssh"], flags);
    });

  subcommand(group, "down", "Accepted for SkyPilot's scripts; host groups need no uninstalling", "ssh down")
    .addOption(unlisted("--infra <GROUP>"))
    .addOption(unlisted("--async"))
    .action(() =>
      say("Host groups have nothing to uninstall. `skylift down` removes a cluster's processes and files."),
    );

  subcommand(group, "include", "Include the clusters' entries in your SSH config", "ssh include").action(
    async (flags: CommonFlags) => {
      const { file, user_file } = await client(flags).sshConfig(true);
      say(`${user_file} includes ${file}, so \`ssh CLUSTER\` and editors reach your clusters.`);
    },
  );
}

/** The user's own SSH config is changed only on their word, and they are asked only once. */
export async function offerSshEntries(sky: Skylift, cluster: string, mayAsk: boolean): Promise<void> {
  const { file, user_file, aliases, included } = await sky.sshConfig();
  if (!aliases.includes(cluster) || included !== null) return;
  if (!mayAsk) {
    return say(
      `Log in with \`ssh -F ${shellQuote(file)} ${cluster}\`, or run \`skylift ssh include\` once for plain \`ssh ${cluster}\`.`,
      "dim",
    );
  }
  const answer = await ask(`Add an Include line to ${user_file}, so that \`ssh ${cluster}\` and editors work?`, false);
  if (answer !== undefined) await sky.sshConfig(answer);
}
