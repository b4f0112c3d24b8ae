import { resolve } from "node:path";
import { SkyliftError } from "../base/errors.js";
import { expandTilde } from "../base/home.js";
import { isUrl } from "../base/url.js";
import type { Transform } from "./images.js";
import type { DatasetFormat } from "./manifest.js";

export interface SourceOptions {
  /** The folder that the paths in a CSV, COCO or VOC source start at. */
  images?: string;
  /** A CSV's columns, by name. "none" switches the guess off. */
  fileColumn?: string;
  labelColumn?: string;
  /** Whether a CSV's first row names its columns. By default, that is told from the row. */
  header?: boolean;
  encoding?: string;
  delimiter?: string;
  onWarning?: (text: string) => void;
  signal?: AbortSignal;
}

export interface PackOptions extends SourceOptions, Transform {
  out: string;
  format: DatasetFormat;
  /** The shares of train, val and test. By default the source's own splits, or else 80, 10 and 10. */
  split?: number[];
  /** 0 by default. */
  seed?: number;
  shuffle?: boolean;
  /** 256 MiB by default. */
  shardBytes?: number;
  /** In samples. */
  onProgress?: (done: number, total: number) => void;
  /** In bytes, when `out` is a URL. */
  onUpload?: (done: number, total: number) => void;
}

const maxSide = 16_384;

export function checkPackOptions({ split = [1], seed = 0, shardBytes = 1, resize, crop }: PackOptions): void {
  const require = (holds: boolean, message: string): void => {
    if (!holds) throw new SkyliftError("invalid", message);
  };
  require(split.length <= 3 &&
    split.every((share) => share >= 0 && Number.isFinite(share)) &&
    split.some(Boolean), "The split takes up to three shares, for train, val and test, such as 80,10,10.");
  require(Number.isSafeInteger(seed), "The seed must be a whole number.");
  require(shardBytes > 0, "The shard size must be more than 0.");
  require([resize ?? [], crop ?? []]
    .flat()
    .every(
      (side) => Number.isInteger(side) && side >= 1 && side <= maxSide,
    ), `An image's sides must be from 1 to ${maxSide} pixels.`);
}

export function localPath(cwd: string, path: string): string {
  if (isUrl(path)) {
    throw new SkyliftError(
      "invalid",
      `A source must be on this machine. Fetch ${path} with \`skylift storage cp\` first.`,
    );
  }
  return resolve(cwd, expandTilde(path));
}
