import { statSync } from "node:fs";
import { basename, join } from "node:path";
import { SkyliftError, unlessMissing } from "../base/errors.js";
import { isUrl } from "../base/url.js";
import { findRclone } from "./install.js";
import { decodePath } from "./names.js";
import { type Command, type RunOptions, runRclone } from "./rclone.js";
import { childUrl, parseStoreUrl, type StoreUrl } from "./url.js";

export interface StoreEntry {
  /** From the place that was listed. A folder's ends in a slash. */
  path: string;
  /** Null for a folder. */
  size: number | null;
  modified: string | null;
}

interface Listed {
  Path: string;
  Size: number;
  ModTime: string;
  IsDir: boolean;
}

const copyArgs = [
  ...["--transfers=16", "--checkers=16", "--copy-links"],
  // Content decides what is sent again. Where a store has no hash for an object, its size alone would.
  "--checksum",
];

/** Objects in buckets, whichever store has them. It never makes or deletes a bucket. */
export class Buckets {
  private program: Promise<string> | undefined;

  constructor(
    private readonly home: string,
    private readonly onInstall?: () => void,
  ) {}

  /** In the store's order, as the pages arrive. An object lists as itself. */
  async *list(
    text: string,
    { recursive = false, ...options }: RunOptions & { recursive?: boolean } = {},
  ): AsyncGenerator<StoreEntry> {
    const url = parseStoreUrl(text);
    const args = ["lsjson", "--no-mimetype", ...(recursive ? ["--recursive", "--files-only"] : [])];
    for await (const line of this.lines({ action: `list ${text}`, args, places: [url], readsFirst: true }, options)) {
      if (!line.startsWith("{")) continue;
      const { Path, Size, ModTime, IsDir }: Listed = JSON.parse(line.replace(/,$/, ""));
      yield IsDir
        ? { path: `${decodePath(Path)}/`, size: null, modified: null }
        : { path: decodePath(Path), size: Size, modified: new Date(ModTime).toISOString() };
    }
  }

  /** A folder exists if it is a bucket, or if an object lies below it. A failure to ask is thrown, never taken for "no". */
  async kindOf(text: string, options: RunOptions = {}): Promise<"object" | "folder" | undefined> {
    const url = parseStoreUrl(text);
    try {
      let json = "";
      const stat = {
        action: `look for ${text}`,
        args: ["lsjson", "--stat", "--no-mimetype"],
        places: [url],
        readsFirst: true,
      };
      if (!isFolderName(url)) for await (const line of this.lines(stat, options)) json += line;
      if (json && !(JSON.parse(json) as Listed).IsDir) return "object";
      for await (const _ of this.list(childUrl(text, ""), { ...options, recursive: true })) return "folder";
      return url.key === "" ? "folder" : undefined;
    } catch (error) {
      if (error instanceof SkyliftError && error.code === "not_found") return undefined;
      throw error;
    }
  }

  /**
   * Each side is a URL or an absolute path. A folder's contents go into `to`, beside what is there. A file
   * becomes `to`, or goes into it if that ends in a slash, is a bucket, or is a local folder.
   */
  async copy(from: string, to: string, options: RunOptions = {}): Promise<void> {
    const place = (text: string): string | StoreUrl => (isUrl(text) ? parseStoreUrl(text) : text);
    const [source, named] = [place(from), place(to)];
    const kind = typeof source === "string" ? localKind(source) : await this.kindOf(from, options);
    if (!kind) throw nothingAt(from);
    const isInto =
      typeof named === "string" ? named.endsWith("/") || localKind(named) === "folder" : isFolderName(named);
    const target = kind === "object" && isInto ? place((isUrl(to) ? childUrl : join)(to, basename(from))) : named;
    const args = [kind === "object" ? "copyto" : "copy", ...copyArgs];
    await this.run({ action: `copy ${from} to ${to}`, args, places: [source, target], readsFirst: true }, options);
  }

  /** With `recursive`, every object below a folder. The bucket itself always stays. */
  async remove(
    text: string,
    { recursive = false, ...options }: RunOptions & { recursive?: boolean } = {},
  ): Promise<void> {
    const kind = await this.kindOf(text, options);
    if (!kind) throw nothingAt(text);
    if (kind === "folder" && !recursive) {
      throw new SkyliftError("invalid", `${text} is a folder. Pass --recursive to remove all that is in it.`);
    }
    await this.run(
      {
        action: `remove ${text}`,
        args: [kind === "object" ? "deletefile" : "delete", "--checkers=16"],
        places: [parseStoreUrl(text)],
      },
      options,
    );
  }

  private async *lines(command: Command, options: RunOptions): AsyncGenerator<string> {
    this.program ??= findRclone(this.home, this.onInstall);
    yield* runRclone(await this.program, command, options);
  }

  private async run(command: Command, options: RunOptions): Promise<void> {
    for await (const _ of this.lines(command, options));
  }
}

function isFolderName({ key }: StoreUrl): boolean {
  return key === "" || key.endsWith("/");
}

function localKind(path: string): "object" | "folder" | undefined {
  const stats = unlessMissing(() => statSync(path));
  return stats && (stats.isDirectory() ? "folder" : "object");
}

function nothingAt(place: string): SkyliftError {
  return new SkyliftError("not_found", `There is nothing at ${place}. Check the name.`);
}
