import type { Command } from "commander";
import { SkyliftError } from "../../sdk/index.js";
import { folderToBe } from "../flags.js";

interface Flags {
  infra?: string;
  cluster?: string;
  gpus?: string;
  outputsDir?: string;
}

// The current folder comes off the path first, so that no file there takes the place of what Skylift imports.
const start = `import importlib.util, sys
sys.path[:1] = sys.path[:1] * bool(sys.path[0])
if not importlib.util.find_spec("skylift"):
    sys.exit(f"error: {sys.executable} does not have the skylift package. Install it with pip, or set SKYLIFT_PYTHON.")
from skylift._run import main
main()`;

export function run(program: Command): void {
  program
    .command("run")
    .description("Run a Python script's entrypoint here, and its functions on the nodes that each asks for")
    .argument("<SCRIPT>")
    .argument("[FLAG...]", "the entrypoint's parameters; list them with `skylift run SCRIPT --help`")
    .option("--infra <INFRA>", "where the functions run")
    .option("-c, --cluster <CLUSTER>", "run them on a cluster that is up")
    .option("--gpus <GPUS>", "instead of each function's own")
    .option("--outputs-dir <FOLDER>", "where $SKYLIFT_OUT comes back to (default: out)", folderToBe)
    .passThroughOptions()
    .addHelpText("after", "\nExample:\n  skylift run train.py --steps=1000")
    .action(async (script: string, words: string[], { outputsDir, ...flags }: Flags) => {
      const { spawn } = await import("node:child_process");
      const own = Object.entries({ ...flags, outputs_dir: outputsDir }).flatMap(([name, value]) =>
        value === undefined ? [] : `${name}=${value}`,
      );
      const python = process.env.SKYLIFT_PYTHON || "python3";
      const child = spawn(python, ["-c", start, ...own, "--", script, ...words], { stdio: "inherit" });
      const pass = (signal: NodeJS.Signals): void => void child.kill(signal);
      // A terminal sends Ctrl-C to both, and a second would cut the clearing up short.
      process.on("SIGINT", process.stdin.isTTY ? () => {} : pass).on("SIGTERM", () => pass("SIGINT"));
      process.exitCode = await new Promise<number>((resolve, reject) => {
        child.on("exit", (code) => resolve(code ?? 1));
        child.on("error", () =>
          reject(new SkyliftError("not_found", `${python} cannot be started. Install Python, or set SKYLIFT_PYTHON.`)),
        );
      });
    });
}
