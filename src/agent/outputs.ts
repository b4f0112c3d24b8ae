import { accessSync, chmodSync, constants, lstatSync } from "node:fs";
import type { RawPath } from "../protocol/sync.js";
import { onDisk, toText } from "../sync/raw-path.js";
import type { Filter } from "../sync/source.js";

const maxListed = 8;

/** Passes over the outputs that cannot be read, such as those that a container made as root, so that the rest come back. */
export class OutputFilter implements Filter {
  readonly skipped: string[] = [];

  constructor(private readonly root: RawPath) {}

  enter(): void {}

  admits(path: RawPath, _: string, isFolder: boolean): boolean {
    const file = onDisk(this.root, path);
    try {
      const stats = lstatSync(file);
      if (!isFolder && !stats.isFile()) return true;
      const needed = isFolder ? 0o500 : 0o400;
      if ((stats.mode & needed) !== needed) chmodSync(file, stats.mode | needed);
      accessSync(file, constants.R_OK | (isFolder ? constants.X_OK : 0));
      return true;
    } catch {
      if (this.skipped.length < maxListed) this.skipped.push(toText(path));
      return false;
    }
  }
}
