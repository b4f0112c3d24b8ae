import { CommanderError } from "commander";
import { explain } from "../sdk/internal.js";
import { createProgram } from "./program.js";
import { say } from "./terminal.js";

const usageExitCode = 2;

async function main(): Promise<void> {
  try {
    await createProgram(process.argv[2]).parseAsync(
      process.argv.length > 2 ? process.argv : [...process.argv, "--help"],
    );
  } catch (error) {
    // Commander has said what was wrong.
    if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : usageExitCode;
    else {
      process.exitCode = 1;
      say(`error: ${explain(error, "the output").message}`, "red");
      if (process.env.SKYLIFT_DEBUG) console.error(error);
    }
  }
}

void main();
