import { readFileSync } from "node:fs";
import type { Command } from "commander";
import type { Validation } from "../../sdk/index.js";
import { builtFile, formatProblem } from "../../sdk/internal.js";
import { type CommonFlags, client, subcommand, usageError, wantsJson, withJson } from "../flags.js";
import { taskOptions, withVariables } from "../task-flags.js";
import { print, printJson, say } from "../terminal.js";

export function validate(program: Command): void {
  const command = subcommand(program, "validate", "Check task files without running them", "validate task.yaml")
    .argument("[FILE...]")
    .option("--schema", "print the task file's JSON Schema, for editors");
  withVariables(withJson(command)).action(async (files: string[], flags: CommonFlags & { schema?: boolean }) => {
    if (flags.schema) return print(readFileSync(builtFile("task.schema.json")));
    if (files.length === 0) usageError(command, "name at least one task file");
    const [sky, options] = [client(flags), taskOptions(command)];
    const results: Validation[] = [];
    for (const file of files) results.push(await sky.validate(file, options));
    if (wantsJson(flags)) printJson(results);
    else results.forEach(show);
    if (results.some(({ ok }) => !ok)) process.exitCode = 1;
  });
}

function show({ file, ok, errors, warnings, needs }: Validation): void {
  for (const error of errors) say(formatProblem(file, { ...error, message: `error: ${error.message}` }), "red");
  for (const warning of warnings) {
    say(formatProblem(file, { ...warning, message: `warning: ${warning.message}` }), "yellow");
  }
  if (ok) print(`${file}: ok${needs.length > 0 ? `; needs a value for ${needs.join(", ")} at launch` : ""}\n`);
}
