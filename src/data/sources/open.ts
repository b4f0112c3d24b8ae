import { accessSync, constants } from "node:fs";
import { join } from "node:path";
import { errnoOf, SkyliftError } from "../../base/errors.js";
import { formatList } from "../../base/format.js";
import type { Source } from "../sample.js";
import { readClassFolders } from "./classes.js";
import { readCoco } from "./coco.js";
import { findChild, isFolder, listFolder } from "./files.js";
import { readTable, type TableOptions } from "./table.js";
import { readVoc } from "./voc.js";

/** Finds out what kind of source `path` is. */
export async function openSource(path: string, options: TableOptions, warn: (text: string) => void): Promise<Source> {
  try {
    accessSync(path, constants.R_OK);
  } catch (error) {
    throw new SkyliftError(
      "invalid",
      `Cannot read ${path}: ${errnoOf(error) === "EACCES" ? "permission denied" : "there is no such file or folder"}. Check the path.`,
    );
  }
  if (options.images !== undefined && !isFolder(options.images)) {
    throw new SkyliftError("invalid", `${options.images} is not a folder. Check --images.`);
  }
  if (!isFolder(path)) return /\.json$/i.test(path) ? readCoco(path, options.images) : readTable(path, options, warn);

  const annotations = findChild(path, "annotations");
  const folder = annotations && isFolder(annotations) ? annotations : path;
  const names = listFolder(folder);
  if (names.some((name) => /\.xml$/i.test(name))) return readVoc(path, options.images);
  // Beside class folders such a file is more likely a note than the labels.
  const hasClasses =
    folder === path && names.some((name) => isFolder(join(path, name)) && !/^(images|data)$/i.test(name));
  const lists = names.filter((name) => /\.(json|csv|tsv)$/i.test(name)).map((name) => join(folder, name));
  if (lists.length === 0 || hasClasses) return readClassFolders(path);
  if (lists.length > 1) {
    throw new SkyliftError(
      "invalid",
      `${path} has several files that may hold its labels: ${formatList(lists)}. Name one as the source.`,
    );
  }
  return openSource(lists[0] as string, options, warn);
}
