import { createHash } from "node:crypto";
import { lstatSync, readdirSync, type Stats } from "node:fs";
import { join } from "node:path";
import { sleep } from "../../base/clock.js";
import { readAt } from "../../base/disk.js";
import { SkyliftError, unlessMissing } from "../../base/errors.js";
import type { MirrorCalls, MirrorEntry } from "../../protocol/agent.js";
import type { Handlers } from "../../protocol/channel.js";
import { filesBeingWritten } from "../checkpoints/open-files.js";

const folders = ["checkpoint", "out"];
const maxFiles = 50_000;
const pieceBytes = 1024 * 1024;
const minPauseMs = 200;
const maxWaitMs = 20_000;
/** In a list, for a file that is still being written. */
export const unfinished = "";

/** TensorBoard's event files are only ever appended to, and are read as they grow. */
export const grows = (path: string): boolean => /tfevents[^/]*$/.test(path);

export function isMirrored(path: string): boolean {
  const [folder = "", ...rest] = path.split("/");
  return folders.includes(folder) && rest.length > 0 && rest.every((name) => !/^\.{0,2}$/.test(name));
}

const stampOf = ({ ino, size, mtimeMs }: Stats): string => `${ino} ${size} ${mtimeMs}`;

function scan(jobDir: string): { path: string; stats: Stats }[] {
  const [files, pending] = [[] as { path: string; stats: Stats }[], [...folders]];
  for (let path = pending.pop(); path !== undefined && files.length < maxFiles; path = pending.pop()) {
    const place = join(jobDir, path);
    const stats = unlessMissing(() => lstatSync(place));
    if (stats?.isFile()) files.push({ path, stats });
    if (stats?.isDirectory())
      for (const name of unlessMissing(() => readdirSync(place)) ?? []) pending.push(`${path}/${name}`);
  }
  return files.sort((a, b) => a.stats.mtimeMs - b.stats.mtimeMs || a.stats.ctimeMs - b.stats.ctimeMs);
}

/** Shows the chief's outputs and checkpoints to the nodes that observe it. */
export function mirrorSource(jobDir: string, isWanted: () => boolean): Handlers<MirrorCalls> {
  return {
    async files({ unless }) {
      for (const deadline = Date.now() + maxWaitMs; ; ) {
        const start = Date.now();
        const files = scan(jobDir);
        const digestOf = (entries: MirrorEntry[]) => createHash("sha1").update(JSON.stringify(entries)).digest("hex");
        const all = files.map(({ path, stats }): MirrorEntry => [path, stats.size, stampOf(stats)]);
        // Looking through every process's files is slow, and needless if all were closed and none has changed.
        const open = new Set(digestOf(all) === unless ? [] : filesBeingWritten(jobDir));
        const entries = all.map(
          (entry): MirrorEntry =>
            open.has(join(jobDir, entry[0])) && !grows(entry[0]) ? [entry[0], 0, unfinished] : entry,
        );
        const digest = digestOf(entries);
        if (digest !== unless || Date.now() > deadline || !isWanted()) return { digest, entries };
        await sleep(Math.max(minPauseMs, 20 * (Date.now() - start)));
      }
    },
    piece({ path, offset }) {
      if (!isMirrored(path)) throw new SkyliftError("denied", `${path} is not among the job's results.`);
      const file = join(jobDir, path);
      return (
        unlessMissing(() => ({ bytes: readAt(file, offset, pieceBytes), stamp: stampOf(lstatSync(file)) })) ?? null
      );
    },
  };
}
