import { chmodSync, constants, mkdirSync, renameSync, statSync, symlinkSync } from "node:fs";
import { copyFile } from "node:fs/promises";
import { join } from "node:path";
import { removeTree } from "../../base/files.js";
import { hashFile } from "../../sync/content.js";
import { onDisk, toRaw, toText } from "../../sync/raw-path.js";
import type { Objects } from "../objects.js";
import { filesOf, type Manifest } from "./manifest.js";

/**
 * Fills the empty `folder` with a checkpoint, by way of `scratch` on the same disk. If an object is missing or
 * differs from its hash, it gives what is wrong and leaves the folder empty.
 */
export async function restore(
  objects: Objects,
  { entries }: Manifest,
  folder: string,
  scratch: string,
): Promise<string | undefined> {
  const lastUse = new Map(filesOf(entries).map((file) => [file.object, file]));
  mkdirSync(scratch, { recursive: true });
  try {
    await objects.download("objects", [...lastUse.keys()], scratch);
    for (const [object, { path, size, sha256 }] of lastUse) {
      const file = join(scratch, object);
      const stats = statSync(file, { throwIfNoEntry: false });
      if (!stats) return `${toText(path)} is missing`;
      if (stats.size !== size || (await hashFile(file, "hex")) !== sha256)
        return `${toText(path)} does not match its hash`;
    }
    for (const entry of entries) {
      const place = onDisk(toRaw(folder), entry.path);
      if (entry.kind === "folder") mkdirSync(place);
      else if (entry.kind === "link") symlinkSync(onDisk(entry.target), place);
      else {
        const file = join(scratch, entry.object);
        if (lastUse.get(entry.object) === entry) renameSync(file, place);
        else await copyFile(file, place, constants.COPYFILE_FICLONE);
        chmodSync(place, entry.mode & 0o777);
      }
    }
    return undefined;
  } finally {
    await removeTree(scratch);
  }
}
