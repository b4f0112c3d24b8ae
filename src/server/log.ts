import { appendFileSync, renameSync, statSync } from "node:fs";

const maxLogBytes = 10 * 1024 * 1024;

/** A destination for the server's log that keeps two files at most, and never fails a caller. */
export function openLog(file: string): { write(line: string): void } {
  return {
    write(line) {
      try {
        if ((statSync(file, { throwIfNoEntry: false })?.size ?? 0) > maxLogBytes) renameSync(file, `${file}.1`);
        appendFileSync(file, line, { mode: 0o600 });
      } catch {
        // On a full disk, the request that wanted to log says so itself.
      }
    },
  };
}
