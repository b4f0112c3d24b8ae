import type { Command } from "commander";
import { type CommonFlags, client, subcommand, unlisted, wantsJson, withJson } from "../flags.js";
import { printJson, printTable, say } from "../terminal.js";

export function gpus(program: Command): void {
  const command = subcommand(program, "gpus", "List the GPUs that there are, and how many are free", "gpus A100:4")
    .alias("show-gpus")
    .argument("[NAME[:COUNT]...]", "only these, such as A100, L4:2 or 80GB+")
    .option("--infra <INFRA>", "only here, such as ssh/HOST")
    .addOption(unlisted("-a, --all"))
    .addOption(unlisted("--all-regions"));
  withJson(command).action(async (words: string[], flags: CommonFlags & { infra?: string }) => {
    // SkyPilot spells it `gpus list`.
    const [wanted] = words[0] === "list" ? words.slice(1) : words;
    const [, gpu, least = "0"] = wanted === undefined ? [] : (/^(.*?)(?::(\d+))?$/s.exec(wanted) ?? []);
    const hosts = (await client(flags).check({ infra: flags.infra, gpu })).flatMap((provider) => provider.hosts);
    const rows = hosts.flatMap(({ infra, host, gpus }) =>
      gpus.filter(({ count }) => count >= Number(least)).map((found) => ({ ...found, infra, host })),
    );
    if (wantsJson(flags)) printJson(rows);
    else if (rows.length === 0) {
      say(
        `No ${wanted ?? "GPU"} was found. \`skylift check\` shows what there is, and --infra ssh/HOST looks at another host.`,
      );
    } else {
      printTable(
        ["GPU", "MEMORY", "COUNT", "FREE", "INFRA", "HOST"],
        rows.map((row) => [row.name, `${row.memory_gb} GB`, row.count, row.free, row.infra, row.host]),
      );
    }
    for (const { host, problem } of hosts) if (problem) say(`Cannot use ${host}: ${problem}`, "yellow");
  });
}
