import { lstatSync, mkdirSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { SkyliftError } from "./errors.js";

export function expandTilde(path: string): string {
  return path === "~" || path.startsWith("~/") ? homedir() + path.slice(1) : path;
}

/** The folder that holds all of an installation's state. */
export function resolveHome(home = process.env.SKYLIFT_HOME): string {
  return resolve(expandTilde(home || "~/.skylift"));
}

// macOS has the shorter limit: 104 bytes with the final NUL.
const maxSocketPathBytes = 103;

/** Where the server listens, in a folder that is made on the way and that only this user can enter. */
export function socketPath(home: string, { create = false } = {}): string {
  let folder = join(home, "run");
  let name = "server.sock";
  if (Buffer.byteLength(join(folder, name)) > maxSocketPathBytes) {
    folder = `/tmp/skylift-${process.getuid?.()}`;
    name = `${fingerprint(home)}.sock`;
  }
  if (create) mkdirSync(folder, { recursive: true, mode: 0o700 });
  const stats = lstatSync(folder, { throwIfNoEntry: false });
  if (stats && (!stats.isDirectory() || stats.uid !== process.getuid?.() || stats.mode & 0o077)) {
    throw new SkyliftError(
      "invalid",
      `${folder} must be a folder of your own that nobody else can enter. Run \`chmod 700\` on it, or set SKYLIFT_HOME to another place.`,
    );
  }
  return join(folder, name);
}

/** FNV-1a, because loading node:crypto would slow every command. */
function fingerprint(text: string): string {
  let hash = 0xcbf29ce484222325n;
  for (const byte of Buffer.from(text)) hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n);
  return hash.toString(16);
}
