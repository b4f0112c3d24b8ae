import { execFileSync } from "node:child_process";
import { existsSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";

// Outside the checkout, where the rig's accounts can read it.
const folder = "/var/tmp/skylift-torch";

/** The folder of a Python environment with PyTorch, which is installed on first use. */
export function torchEnvironment(): string {
  if (existsSync(`${folder}/complete`)) return folder;
  const run = (file: string, ...args: string[]): void => void execFileSync(file, args, { stdio: "inherit" });
  const tools = resolve(".cache/uv-tool");
  if (!existsSync(`${tools}/bin/uv`)) run("python3", "-m", "pip", "install", "--quiet", "--target", tools, "uv");
  run(`${tools}/bin/uv`, "venv", "--quiet", "--clear", "--python", "/usr/bin/python3", folder);
  run(`${tools}/bin/uv`, "pip", "install", "--quiet", "--compile-bytecode", "--python", folder, "torch", "numpy");
  writeFileSync(`${folder}/complete`, "");
  return folder;
}
