// Checkpoints as a person looks at them, outside any job.
import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { SkyliftError } from "../../base/errors.js";
import type { CheckpointLog } from "./log.js";
import { filesOf } from "./manifest.js";
import { restore } from "./restore.js";

export interface CheckpointInfo {
  name: string;
  /** These are null if its manifest is damaged. */
  committed_at: string | null;
  files: number | null;
  size: number | null;
}

/** Newest first. */
export async function listCheckpoints(log: CheckpointLog): Promise<CheckpointInfo[]> {
  const listed: CheckpointInfo[] = [];
  for (const name of (await log.committed()).reverse()) {
    const manifest = await log.manifest(name);
    const files = manifest && filesOf(manifest.entries);
    listed.push({
      name: name.replace(/\.json$/, ""),
      committed_at: manifest?.committed_at ?? null,
      files: files?.length ?? null,
      size: files?.reduce((sum, { size }) => sum + size, 0) ?? null,
    });
  }
  return listed;
}

/** The one of that name, or the newest that is whole. Gives its name. */
export async function downloadCheckpoint(
  log: CheckpointLog,
  folder: string,
  { name, onWarning }: { name?: string; onWarning?: (text: string) => void },
): Promise<string> {
  const { url } = log.objects;
  if (existsSync(folder) && readdirSync(folder).length > 0) {
    throw new SkyliftError(
      "conflict",
      `${folder} holds files already, which would mix with the checkpoint's. Name a new folder.`,
    );
  }
  const wanted = (await log.committed())
    .map((file) => file.replace(/\.json$/, ""))
    .filter((other) => other === (name ?? other));
  for (const candidate of wanted.toReversed()) {
    mkdirSync(folder, { recursive: true });
    const manifest = await log.manifest(`${candidate}.json`);
    const damage = manifest
      ? await restore(log.objects, manifest, folder, join(folder, ".skylift-download"))
      : "its manifest cannot be read";
    if (damage === undefined) return candidate;
    onWarning?.(`Checkpoint ${candidate} is damaged: ${damage}.`);
  }
  throw new SkyliftError(
    "not_found",
    `${url} has no ${wanted.length > 0 ? "whole " : ""}checkpoint${name ? ` named ${name}` : ""}. \`skylift checkpoint ls\` lists what a store has.`,
  );
}
