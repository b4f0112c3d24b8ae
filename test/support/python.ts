import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import type { Lab, Running } from "./lab.js";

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
  return pythonEnvironment("/var/tmp/skylift-torch", ["torch", "numpy", "cloudpickle"], "/usr/bin/python3");
}

/** The same for TensorFlow, Keras, JAX and Ray. */
export function frameworksEnvironment(): string {
  const packages = ["tensorflow-cpu", "tensorboard", "keras", "jax", "ray", "cloudpickle"];
  return pythonEnvironment("/var/tmp/skylift-frameworks", packages, "/usr/bin/python3");
}

/** Starts a program that uses the checkout's Python package, as the lab's user. */
export function startPython(lab: Lab, environment: string, program: string): Running {
  lab.hasManaged = true;
  lab.write({ "main.py": `import os, sys, time\nimport skylift as sky\n${program}` });
  return lab.spawn([`${environment}/bin/python`, "-u", "main.py"], { env: { PYTHONPATH: resolve("python") } });
}

/** Gives the output of such a program, which must succeed. */
export async function runPython(lab: Lab, environment: string, program: string): Promise<string> {
  const { code, stdout, stderr } = await startPython(lab, environment, program).done;
  if (code !== 0) throw new Error(`The program exited with ${code}:\n${stdout}${stderr}`);
  return stdout;
}
