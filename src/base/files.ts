import { existsSync, statSync } from "node:fs";
import { chmod, readdir, rm } from "node:fs/promises";
import { dirname, resolve } from "node:path";
import { errnoOf } from "./errors.js";

/** The file that keeps `folder` from being one, at its own path or above it. */
export function fileInTheWay(folder: string): string | undefined {
  let existing = resolve(folder);
  while (!existsSync(existing)) existing = dirname(existing);
  return statSync(existing).isDirectory() ? undefined : existing;
}

/** Deletes a folder and all in it, read-only folders included. */
export async function removeTree(path: string): Promise<void> {
  const remove = (): Promise<void> => rm(path, { recursive: true, force: true, maxRetries: 2 });
  try {
    await remove();
  } catch (error) {
    if (!["EACCES", "EPERM", "ENOTEMPTY"].includes(errnoOf(error) ?? "")) throw error;
    await unlock(Buffer.from(path));
    await remove();
  }
}

async function unlock(folder: Buffer): Promise<void> {
  await chmod(folder, 0o700).catch(() => {});
  for (const entry of await readdir(folder, { withFileTypes: true, encoding: "latin1" }).catch(() => [])) {
    if (entry.isDirectory()) await unlock(Buffer.concat([folder, Buffer.from(`/${entry.name}`, "latin1")]));
  }
}
