import { resolve } from "node:path";
import { SkyliftError } from "../base/errors.js";
import { expandTilde } from "../base/home.js";
import { isUrl } from "../base/url.js";
import type { StoreInfo } from "../protocol/api.js";
import type { Buckets, StoreEntry } from "../storage/buckets.js";
import type { RunOptions } from "../storage/rclone.js";
import { storeEnv } from "./task-request.js";
import type { Transport } from "./transport.js";

export type TransferOptions = RunOptions;

/** Stores and their objects. Objects are handled in the calling process, with its credentials. */
export class Storage {
  private loaded: Promise<Buckets> | undefined;
  /** @internal */
  onInstall: (() => void) | undefined;

  /** @internal */
  constructor(
    private readonly transport: Transport,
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

  /** The stores that Skylift has made. */
  stores(): Promise<StoreInfo[]> {
    return this.transport.json("GET", "/v1/stores");
  }

  /** Deletes one of `stores`, by name or URL, with all that is in it. Gives the URLs deleted. */
  delete(name: string): Promise<string[]> {
    return this.transport.json("POST", "/v1/stores/delete", { name, store_env: storeEnv(this.cwd()) });
  }

  /** @internal */
  buckets(): Promise<Buckets> {
    this.loaded ??= import("../storage/client.js").then(({ callersBuckets }) =>
      callersBuckets(this.transport.home, () => this.onInstall?.()),
    );
    return this.loaded;
  }
}
