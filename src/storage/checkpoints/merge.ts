import type { CheckpointEntry, NodeEntry } from "../../protocol/storage.js";
import { parentOf } from "../../sync/raw-path.js";

const contentOf = (entry: CheckpointEntry): string =>
  entry.kind === "file" ? entry.sha256 : entry.kind === "link" ? `-> ${entry.target}` : "/";

/**
 * Joins the nodes' folders into one checkpoint. Every node began with the same restored files, so the latest
 * change to a path wins, and a restored path that a node has deleted is gone. `clashes` are the paths that
 * nodes changed differently at once; the lowest node's is kept.
 */
export function merge(nodes: readonly (readonly NodeEntry[])[]): { entries: CheckpointEntry[]; clashes: string[] } {
  const versions = new Map<string, NodeEntry[]>();
  for (const entry of nodes.flat()) versions.set(entry.path, [...(versions.get(entry.path) ?? []), entry]);
  const chosen = new Map<string, CheckpointEntry>();
  const clashes = new Set<string>();
  // Deepest first, so that a folder is known to be needed by the time that it is looked at.
  const needed = new Set<string>();
  for (const path of [...versions.keys()].sort().reverse()) {
    const all = versions.get(path) ?? [];
    const latest = Math.max(...all.map(({ since }) => since));
    const rivals = all.filter(({ since }) => since === latest);
    const { since: _, ...winner } = rivals[0] as NodeEntry;
    if (!needed.has(path) && latest === 0 && all.length < nodes.length) continue;
    const entry: CheckpointEntry = needed.has(path) ? { path, kind: "folder" } : winner;
    if (rivals.some((rival) => contentOf(rival) !== contentOf(entry))) clashes.add(path);
    chosen.set(path, entry);
    needed.add(parentOf(path));
  }
  return { entries: [...chosen.values()].reverse(), clashes: [...clashes].reverse() };
}
