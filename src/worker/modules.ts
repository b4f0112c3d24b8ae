import { existsSync, mkdirSync, renameSync, writeFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import type { Definition } from "../protocol/values.js";

// In the working folder, so that packages left out of a bundle are found where `setup` installed them.
const folder = resolve(".skylift-modules");

export async function loadFunction({ hash, code, name }: Definition): Promise<(...args: unknown[]) => unknown> {
  const file = `${folder}/${hash}.mjs`;
  if (!existsSync(file)) {
    mkdirSync(dirname(file), { recursive: true });
    // The node's other workers may be reading it.
    writeFileSync(`${file}.${process.pid}`, code);
    renameSync(`${file}.${process.pid}`, file);
  }
  const exported = await import(pathToFileURL(file).href);
  const found = exported[name] ?? exported.default?.[name];
  if (typeof found === "function") return found;
  throw new TypeError(
    `The module exports no function named ${name}. It has ${Object.keys(exported).join(", ") || "nothing"}.`,
  );
}
