import { statSync } from "node:fs";
import { basename, join } from "node:path";
import { SkyliftError, unlessMissing } from "../base/errors.js";
import { isUrl } from "../base/url.js";
import type { Remote } from "../protocol/storage.js";
import { decodePath } from "./names.js";
import { anonymously, type Command, type Place, type Program, type RunOptions, runRclone } from "./rclone.js";
import { builtInPath, childUrl, parseStoreUrl, type StoreUrl } from "./url.js";

export interface StoreEntry {
  /** From the place that was listed. A folder's ends in a slash. */
  path: string;
  /** Null for a folder. */
  size: number | null;
  modified: string | null;
}

export interface Listed {
  Path: string;
  Size: number;
  ModTime: string;
  IsDir: boolean;
  Hashes?: { md5?: string };
}

export const parallelArgs = ["--transfers=16", "--checkers=16"];
export const copyArgs = [
  ...[...parallelArgs, "--copy-links"],
  // Content decides what is sent again. Where a store has no hash for an object, its size alone would.
  "--checksum",
];

/** Objects in buckets, whichever store has them. It never makes or deletes a bucket. */
export class Buckets {
  constructor(
    private readonly program: () => Promise<Program>,
    private readonly remoteOf: (url: StoreUrl) => Remote,
  ) {}

  place(text: string): Place {
    const url = parseStoreUrl(text);
    return { ...url, remote: this.remoteOf(url) };
  }

  /** In the store's order, as the pages arrive. An object lists as itself. */
  async *list(
    text: string,
    { recursive = false, ...options }: RunOptions & { recursive?: boolean } = {},
  ): AsyncGenerator<StoreEntry> {
    const args = recursive ? ["--recursive", "--files-only"] : [];
    for await (const { Path, Size, ModTime, IsDir } of this.listed(this.place(text), args, options)) {
      yield IsDir
        ? { path: `${Path}/`, size: null, modified: null }
        : { path: Path, size: Size, modified: new Date(ModTime).toISOString() };
    }
  }

  async *listed(place: Place, extra: string[], options: RunOptions = {}): AsyncGenerator<Listed> {
    const args = ["lsjson", "--no-mimetype", ...extra];
    const command = { action: `list ${place.text}`, args, places: [place], readsFirst: true };
    for await (const line of this.lines(command, options)) {
      if (!line.startsWith("{")) continue;
      const entry: Listed = JSON.parse(line.replace(/,$/, ""));
      yield { ...entry, Path: decodePath(entry.Path) };
    }
  }

  /** Checks that the place can be listed. `isPublic` if only without credentials, which `place` then leaves out. */
  async open(text: string): Promise<{ place: Place; isPublic: boolean }> {
    const named = this.place(text);
    const tryWith = async (remote: Remote, isPublic: boolean) => {
      const place = { ...named, remote };
      for await (const _ of this.listed(place, [])) break;
      return { place, isPublic };
    };
    return tryWith({ ...named.remote, anonymous: undefined }, false).catch((error: SkyliftError) => {
      if (error.code !== "denied" || !named.remote.anonymous) throw error;
      return tryWith(anonymously(named.remote), true).catch(() => Promise.reject(error));
    });
  }

  /** A folder exists if it is a bucket, or if an object lies below it. A failure to ask is thrown, never taken for "no". */
  async kindOf(text: string, options: RunOptions = {}): Promise<"object" | "folder" | undefined> {
    const url = this.place(text);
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
    const place = (text: string): string | Place => (isUrl(text) ? this.place(text) : text);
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
        args:
          kind === "object" ? ["deletefile"] : ["delete", "--checkers=16", ...(builtInPath(text) ? ["--rmdirs"] : [])],
        places: [this.place(text)],
      },
      options,
    );
  }

  async *lines(command: Command, options: RunOptions = {}): AsyncGenerator<string> {
    yield* runRclone(await this.program(), command, options);
  }

  async run(command: Command, options: RunOptions = {}): Promise<void> {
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

export function nothingAt(place: string): SkyliftError {
  return new SkyliftError("not_found", `There is nothing at ${place}. Check the name.`);
}
