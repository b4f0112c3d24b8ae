import { constants, mkdirSync, renameSync, statSync, utimesSync } from "node:fs";
import { copyFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { tryStat } from "../../base/disk.js";
import { formatList } from "../../base/format.js";
import type { BucketSpec } from "../../state/records.js";
import { type Buckets, copyArgs } from "../../storage/buckets.js";
import { draftsFolder } from "../../storage/folder.js";
import { encodePath } from "../../storage/names.js";
import type { RunOptions } from "../../storage/rclone.js";
import { builtInPath, childUrl } from "../../storage/url.js";
import { UploadFilter } from "../../sync/filter.js";
import { toRaw, toText } from "../../sync/raw-path.js";
import { DiskSource } from "../../sync/source.js";

export interface Uploader extends RunOptions {
  home: string;
  /** The built-in store's folder. */
  root: string;
  buckets: Buckets;
  notices: Set<string>;
}

export function heldBackNotice(path: string, filter: UploadFilter | undefined): string[] {
  const { paths = [], count = 0 } = filter?.heldBack ?? {};
  if (count === 0) return [];
  return [
    `Held back from ${path} as likely secrets: ${formatList(paths, paths.length, count)}. To send one, name it in file_mounts, or as !NAME in .skyignore.`,
  ];
}

/** The files below `folder` that its ignore rules let through. A store has no links, so one to a file stands for the file. */
async function filesIn(folder: string, { home, notices }: Uploader): Promise<string[]> {
  const filter = new UploadFilter(toRaw(folder), toRaw(home), { inheritsRules: false });
  const source = new DiskSource(toRaw(folder), filter);
  const [files, skipped]: [string[], string[]] = [[], []];
  for (let done = false; !done; ) {
    const batch = await source.list();
    done = batch.done;
    for (const [raw, kind] of batch.entries) {
      const path = toText(raw);
      if (kind === "folder" || /(^|\/)\.git(\/|$)/.test(path)) continue;
      const isFile = toRaw(path) === raw && (kind === "file" || tryStat(join(folder, path))?.isFile());
      (isFile ? files : skipped).push(path);
    }
  }
  for (const notice of heldBackNotice(folder, filter)) notices.add(notice);
  if (skipped.length > 0) {
    notices.add(
      `Not uploaded from ${folder}, since a store holds only files with UTF-8 names: ${formatList(skipped)}. List a linked folder in "source" by itself.`,
    );
  }
  return files;
}

async function copyIntoStore(from: string, to: string, root: string): Promise<void> {
  const [original, copy] = [statSync(from), tryStat(to)];
  if (copy?.size === original.size && Math.abs(copy.mtimeMs - original.mtimeMs) < 0.01) return;
  const draft = join(draftsFolder(root), `upload-${Math.random()}`);
  for (const folder of [draftsFolder(root), dirname(to)]) mkdirSync(folder, { recursive: true, mode: 0o700 });
  await copyFile(from, draft, constants.COPYFILE_FICLONE);
  utimesSync(draft, original.mtimeMs / 1000, original.mtimeMs / 1000);
  renameSync(draft, to);
}

/** Sends what has changed in a mount's local sources to its store, and removes nothing there. */
export async function uploadSources({ url, named }: BucketSpec, uploader: Uploader): Promise<void> {
  const { root, buckets, signal, onProgress } = uploader;
  for (const source of named?.sources ?? []) {
    const isFolder = statSync(source).isDirectory();
    const [folder, files] = isFolder
      ? [source, await filesIn(source, uploader)]
      : [dirname(source), [basename(source)]];
    const target = isFolder && named?.isList ? childUrl(url, basename(source)) : url;
    const stored = builtInPath(target);
    if (stored === undefined) {
      const args = ["copy", "--files-from0=-", "--fast-list", ...copyArgs];
      const input = files.map((path) => `${encodePath(path)}\0`).join("");
      await buckets.run(
        { action: `upload ${source} to ${url}`, args, places: [folder, buckets.place(target)], input },
        { signal, onProgress },
      );
      continue;
    }
    for (const path of files) {
      signal?.throwIfAborted();
      await copyIntoStore(join(folder, path), join(root, stored, path), root);
    }
  }
}
