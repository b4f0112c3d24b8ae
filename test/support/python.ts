import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";

const run = (file: string, ...args: string[]): void => void execFileSync(file, args, { stdio: "inherit" });

function uv(): string {
  const folder = resolve(".cache/uv-tool");
  if (!existsSync(folder)) {
    mkdirSync(".cache", { recursive: true });
    const draft = mkdtempSync(`${folder}-`);
    run("python3", "-m", "pip", "install", "--quiet", "--target", draft, "uv");
    // Another test file may have been quicker.
    if (existsSync(folder)) rmSync(draft, { recursive: true });
    else renameSync(draft, folder);
  }
  return `${folder}/bin/uv`;
}

/** Gives `folder`, after making it a Python environment with `packages` if it is not one yet. */
export function pythonEnvironment(folder: string, packages: string[], python = "python3"): string {
  const stamp = `${folder}/packages`;
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === packages.join(" ")) return folder;
  run(uv(), "venv", "--quiet", "--clear", "--python", python, folder);
  run(uv(), "pip", "install", "--quiet", "--compile-bytecode", "--python", folder, ...packages);
  writeFileSync(stamp, packages.join(" "));
  return folder;
}

/** Outside the checkout and on the system's Python, so that the rig's accounts can use it. */
export function torchEnvironment(): string {
  return pythonEnvironment("/var/tmp/skylift-torch", ["torch", "numpy"], "/usr/bin/python3");
}
