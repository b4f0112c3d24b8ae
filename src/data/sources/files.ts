import { readdirSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { tryStat } from "../../base/disk.js";
import { messageOf } from "../../base/errors.js";
import type { Reject } from "../sample.js";

export function isImageName(name: string): boolean {
  return /\.(jpe?g|jfif|png|webp|gif|tiff?|avif|bmp|ppm|pgm)$/i.test(name);
}

export function isFolder(path: string): boolean {
  return tryStat(path)?.isDirectory() ?? false;
}

/** What file managers and archivers leave behind. */
const isClutter = (name: string): boolean => /^(\.|__MACOSX$|thumbs\.db$|desktop\.ini$)/i.test(name);

/** Sorted, so that one seed gives one order on every machine. */
export function listFolder(folder: string): string[] {
  return readdirSync(folder)
    .filter((name) => !isClutter(name))
    .sort();
}

/** The child of `folder` with one of `names`, in any letter case. */
export function findChild(folder: string, ...names: string[]): string | undefined {
  const child = listFolder(folder).find((name) => names.includes(name.toLowerCase()));
  return child && join(folder, child);
}

/** The paths, from `root`, of the files below `folder`. Links are followed, but not in circles. */
export function* walkFiles(root: string, folder: string, parents: string[] = []): Generator<string | Reject> {
  let [real, names]: [string, string[]] = ["", []];
  try {
    [real, names] = [realpathSync(join(root, folder)), listFolder(join(root, folder))];
  } catch (error) {
    yield { name: folder, reason: messageOf(error) };
  }
  if (parents.includes(real)) return;
  for (const path of names.map((name) => join(folder, name))) {
    if (isFolder(join(root, path))) yield* walkFiles(root, path, [...parents, real]);
    else yield path;
  }
}

const splitNames: Record<string, string> = {
  train: "train",
  training: "train",
  val: "val",
  valid: "val",
  validation: "val",
  test: "test",
  testing: "test",
};

/** "train", "val" or "test", if `name` is a usual spelling of one. */
export function splitNamed(name: string): string | undefined {
  return Object.hasOwn(splitNames, name.toLowerCase()) ? splitNames[name.toLowerCase()] : undefined;
}
