import { createHash } from "node:crypto";
import { SkyliftError } from "../../base/errors.js";
import type { CheckpointEntry } from "../../protocol/storage.js";
import { parentOf } from "../../sync/raw-path.js";

const formatVersion = 1;

/** One checkpoint. Each folder comes before what it holds. */
export interface Manifest {
  committed_at: string;
  entries: CheckpointEntry[];
}

const digest = (value: unknown): string => createHash("sha256").update(JSON.stringify(value)).digest("hex");

/** JSON that carries its format's version and its own hash. */
export function seal(content: object): string {
  return JSON.stringify({ version: formatVersion, sha256: digest(content), content });
}

/** Undefined if it is damaged. */
export function unseal<T>(text: string | undefined): T | undefined {
  let sealed: { version?: number; sha256?: string; content?: T } | undefined;
  try {
    sealed = JSON.parse(text ?? "");
  } catch {
    return undefined;
  }
  if (Number(sealed?.version) > formatVersion) {
    throw new SkyliftError("conflict", "A newer Skylift wrote these checkpoints. Upgrade Skylift.");
  }
  return sealed?.content !== undefined && digest(sealed.content) === sealed.sha256 ? sealed.content : undefined;
}

/** Whether each entry has a place of its own in one of the entries' folders, so that none leads out or through a link. */
export function isTree(entries: readonly CheckpointEntry[]): boolean {
  const kinds = new Map([["", "folder"]]);
  return entries.every((entry) => {
    const { path, kind } = entry;
    const fits = kinds.get(parentOf(path)) === "folder" && !kinds.has(path) && !/(^|\/)\.{0,2}$|^\/|\0/.test(path);
    kinds.set(path, kind);
    return fits && (entry.kind !== "file" || /^\w[\w.-]*$/.test(entry.object));
  });
}

export function filesOf<Entry extends CheckpointEntry>(entries: readonly Entry[]): Extract<Entry, { kind: "file" }>[] {
  return entries.filter((entry): entry is Extract<Entry, { kind: "file" }> => entry.kind === "file");
}
