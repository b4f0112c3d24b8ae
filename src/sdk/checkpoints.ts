import { resolve } from "node:path";
import { expandTilde } from "../base/home.js";
import { isUrl } from "../base/url.js";
import type { CheckpointInfo } from "../storage/checkpoints/browse.js";
import type { Storage } from "./storage.js";

/** The checkpoints in a store, which is a URL or a name in the built-in store. A job's is `JobInfo.checkpoint`. */
export class Checkpoints {
  /** @internal */
  constructor(
    private readonly storage: Storage,
    private readonly home: string,
    private readonly cwd: () => string,
  ) {}

  /** Newest first. */
  async ls(store: string): Promise<CheckpointInfo[]> {
    const { listCheckpoints } = await import("../storage/client.js");
    return listCheckpoints(await this.open(store));
  }

  /** Puts the checkpoint of that `name`, or the newest whole one, in a new or empty folder. Gives its name. */
  async download(
    store: string,
    folder: string,
    options: { name?: string; onWarning?: (text: string) => void } = {},
  ): Promise<string> {
    const { downloadCheckpoint } = await import("../storage/client.js");
    return downloadCheckpoint(await this.open(store), resolve(this.cwd(), expandTilde(folder)), options);
  }

  private async open(store: string) {
    const { callersCheckpoints } = await import("../storage/client.js");
    const url = (isUrl(store) ? store : `skylift://${store}`).replace(/\/$/, "");
    return callersCheckpoints(this.home, await this.storage.buckets(), url);
  }
}
