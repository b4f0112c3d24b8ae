import { resolve } from "node:path";
import { SkyliftError } from "../base/errors.js";
import { expandTilde } from "../base/home.js";
import { isUrl } from "../base/url.js";
import type { Buckets, StoreEntry } from "../storage/buckets.js";
import type { RunOptions } from "../storage/rclone.js";

export type TransferOptions = RunOptions;

/** Objects in buckets. These run in the calling process with its credentials, and need no server. */
export class Storage {
  private loaded: Promise<Buckets> | undefined;
  /** @internal */
  onInstall: (() => void) | undefined;

  /** @internal */
  constructor(
    private readonly home: string,
    private readonly cwd: () => string,
  ) {}

  /** What is directly at `url`, or with `recursive` every object below it. */
  async *ls(url: string, options: { recursive?: boolean; signal?: AbortSignal } = {}): AsyncGenerator<StoreEntry> {
    yield* (await this.buckets()).list(url, options);
  }

  /** Whether there is an object at `url`, or any below it. */
  async exists(url: string): Promise<boolean> {
    return (await (await this.buckets()).kindOf(url)) !== undefined;
  }

  /** A folder's contents go into `url`. A file becomes `url`, or goes into it if that ends in a slash. */
  upload(path: string, url: string, options?: TransferOptions): Promise<void> {
    return this.cp(path, url, options);
  }

  download(url: string, path: string, options?: TransferOptions): Promise<void> {
    return this.cp(url, path, options);
  }

  /** Between a path and a bucket either way, or between two buckets. */
  async cp(from: string, to: string, options?: TransferOptions): Promise<void> {
    if (!isUrl(from) && !isUrl(to)) {
      throw new SkyliftError(
        "invalid",
        `Neither ${from} nor ${to} is a bucket's URL. Write one like s3://bucket/path.`,
      );
    }
    const whole = (place: string): string =>
      isUrl(place) ? place : resolve(this.cwd(), expandTilde(place)) + (place.endsWith("/") ? "/" : "");
    await (await this.buckets()).copy(whole(from), whole(to), options);
  }

  /** An object, or with `recursive` every object below `url`. Never the bucket itself. */
  async rm(url: string, options: { recursive?: boolean; signal?: AbortSignal } = {}): Promise<void> {
    await (await this.buckets()).remove(url, options);
  }

  /** @internal */
  buckets(): Promise<Buckets> {
    this.loaded ??= import("../storage/buckets.js").then(
      ({ Buckets }) => new Buckets(this.home, () => this.onInstall?.()),
    );
    return this.loaded;
  }
}
