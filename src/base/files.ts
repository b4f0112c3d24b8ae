import { chmod, readdir, rm } from "node:fs/promises";
import { errnoOf } from "./errors.js";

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
