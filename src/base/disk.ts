import { closeSync, fsyncSync, openSync, readSync, renameSync, type Stats, statSync, writeFileSync } from "node:fs";

/** Swaps the new content in whole, so that no reader and no crash sees half of it. With `flush`, it outlasts a power cut. */
export function replaceFile(
  file: string,
  content: string | Uint8Array,
  options: { mode?: number; flush?: boolean } = {},
): void {
  const fd = openSync(`${file}.new`, "w", options.mode);
  try {
    writeFileSync(fd, content);
    // Not writeFileSync's own `flush`, which a node's Node.js may predate.
    if (options.flush) fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
  renameSync(`${file}.new`, file);
}

/** Up to `length` bytes from `offset` on. */
export function readAt(file: string, offset: number, length: number): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  const fd = openSync(file, "r");
  try {
    return bytes.subarray(0, readSync(fd, bytes, 0, length, offset));
  } finally {
    closeSync(fd);
  }
}

/** Undefined for whatever cannot be looked at, such as text that is too long to be a path. */
export function tryStat(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}
