import type { Command } from "commander";
import { type Skylift, SkyliftError } from "../sdk/index.js";
import { unlisted, usageError } from "./flags.js";
import { say } from "./terminal.js";

export function matchesGlob(name: string, glob: string): boolean {
  const pattern = glob.replace(/\[!?[\w.-]+\]|./gs, (part) => {
    if (part.length > 1) return part.replace("[!", "[^");
    return part === "*" ? ".*" : part === "?" ? "." : part.replace(/\W/, "\\$&");
  });
  try {
    return new RegExp(`^${pattern}$`).test(name);
  } catch {
    return false;
  }
}

/** The arguments of a command that acts on several clusters. */
export function withClusters(command: Command): Command {
  return command
    .argument("[CLUSTER...]", "names, or patterns such as 'test-*'")
    .option("-a, --all", "every cluster")
    .option("-y, --yes", "do not ask")
    .addOption(unlisted("-u, --all-users"))
    .addOption(unlisted("--async"));
}

/** Expands patterns. A plain name is kept as it is, for the server to explain if it knows none. */
export async function expandNames(sky: Skylift, patterns: string[]): Promise<string[]> {
  const isGlob = (pattern: string): boolean => /[*?[]/.test(pattern);
  const known = patterns.some(isGlob) ? (await sky.status()).map(({ name }) => name) : [];
  return [
    ...new Set(
      patterns.flatMap((pattern) => (isGlob(pattern) ? known.filter((name) => matchesGlob(name, pattern)) : pattern)),
    ),
  ];
}

export async function chosenClusters(sky: Skylift, command: Command): Promise<string[]> {
  const { all, allUsers } = command.opts();
  if (command.args.length === 0 && !all && !allUsers) usageError(command, "name a cluster, or pass --all");
  const names = await expandNames(sky, command.args.length > 0 ? command.args : ["*"]);
  if (names.length === 0) say("No cluster matches.");
  return names;
}

/** Acts on all the clusters at once. One that fails does not keep the others from their turn. */
export async function forEachCluster(names: string[], act: (name: string) => Promise<string>): Promise<void> {
  const report = (error: unknown): void => {
    if (!(error instanceof SkyliftError)) throw error;
    say(`error: ${error.message}`, "red");
    process.exitCode = 1;
  };
  await Promise.all(names.map((name) => act(name).then(say, report)));
}
