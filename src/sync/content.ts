import { createHash } from "node:crypto";
import { closeSync, openSync, readSync, type Stats } from "node:fs";
import { setImmediate } from "node:timers/promises";

export const pieceBytes = 512 * 1024;

/** Changes with any write, even one that keeps the size and puts the modification time back. */
export function stampOf(stats: Stats): string {
  return `${stats.size}:${Math.floor(stats.mtimeMs)}:${Math.floor(stats.ctimeMs)}:${stats.ino}`;
}

const buffer = Buffer.allocUnsafeSlow(pieceBytes);

export async function hashFile(path: string | Buffer, encoding: "base64" | "hex" = "base64"): Promise<string> {
  const hash = createHash("sha256");
  const fd = openSync(path, "r");
  try {
    for (let count = readSync(fd, buffer); count > 0; count = readSync(fd, buffer)) {
      hash.update(buffer.subarray(0, count));
      if (count === buffer.length) await setImmediate();
    }
  } finally {
    closeSync(fd);
  }
  return hash.digest(encoding);
}
