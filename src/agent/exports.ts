// Paths that a task of a pipeline hands on to later ones. They travel with its outputs.
import { accessSync, constants, existsSync, mkdirSync } from "node:fs";
import { cp, realpath } from "node:fs/promises";
import { dirname, join, posix } from "node:path";
import { removeTree } from "../base/files.js";
import { exportsFolder } from "../protocol/agent.js";
import type { Services } from "./services.js";

function isWritable(folder: string): boolean {
  try {
    accessSync(folder, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** A script that writes below an absolute path which the machine lacks gets a folder there that is the cluster's own. */
export function prepareExports({ node }: Services, paths: readonly string[]): void {
  for (const path of paths.map((written) => posix.normalize(written))) {
    if (!path.startsWith("/") || node.mounts.locate(path) !== path || existsSync(path)) continue;
    let missing = path;
    while (!existsSync(dirname(missing))) missing = dirname(missing);
    // It may be a file, which only the script can make.
    if (missing === path && dirname(path) !== "/" && isWritable(dirname(path))) continue;
    mkdirSync(
      node.mounts.resolve(missing, () => {}),
      { recursive: true },
    );
  }
}

export async function collectExports({ node }: Services, paths: readonly string[], jobDir: string): Promise<void> {
  const folder = join(jobDir, "out", exportsFolder);
  await removeTree(folder);
  for (const [index, path] of paths.entries()) {
    const place = await realpath(node.mounts.locate(path)).catch(() => undefined);
    const options = { recursive: true, verbatimSymlinks: true, mode: constants.COPYFILE_FICLONE };
    if (place !== undefined) await cp(place, join(folder, String(index)), options);
  }
}
