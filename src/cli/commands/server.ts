import type { Command } from "commander";
import type { ServerInfo } from "../../sdk/index.js";
import { type CommonFlags, client, subcommand, wantsJson, withJson } from "../flags.js";
import { print, printJson, say } from "../terminal.js";

function describe({ running, pid, version, url }: ServerInfo): string {
  return running
    ? `The server is running: pid ${pid}, version ${version}, at ${url}`
    : "The server is not running. The next command starts it.";
}

export function server(program: Command): void {
  const group = program
    .command("server")
    .helpCommand(false)
    .alias("api")
    .description("Manage the background server, which commands start by themselves");

  subcommand(group, "start", "Start the server", "server start --foreground")
    .option("--foreground", "stay in the foreground, and do not exit when idle")
    .action(async (flags: CommonFlags & { foreground?: boolean }) => {
      if (!flags.foreground) return say(describe(await client(flags).server.start()));
      const stopping = new AbortController();
      for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => stopping.abort());
      await client(flags).server.run({ signal: stopping.signal, onReady: (info) => say(describe(info)) });
    });

  subcommand(group, "stop", "Stop the server; jobs run on", "server stop").action(async (flags: CommonFlags) => {
    say(
      (await client(flags).server.stop())
        ? "The server has stopped. Jobs run on, and the next command picks them up."
        : "The server is not running.",
    );
  });

  withJson(
    subcommand(group, "status", "Say whether the server is running, without starting it", "server status --json").alias(
      "info",
    ),
  ).action(async (flags: CommonFlags) => {
    const info = await client(flags).server.status();
    if (wantsJson(flags)) printJson(info);
    else print(`${describe(info)}\n`);
  });
}
