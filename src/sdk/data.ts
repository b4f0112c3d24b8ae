import { isUrl } from "../base/url.js";
import type { Dataset } from "../data/manifest.js";
import type { PackOptions, SourceOptions } from "../data/options.js";
import type { Storage } from "./storage.js";

/** Data sets. These run in the calling process, and need no server. */
export class Data {
  /** @internal */
  constructor(
    private readonly storage: Storage,
    private readonly cwd: () => string,
  ) {}

  /** Packs class folders, a CSV, or images with COCO or VOC boxes into shards. Files that cannot be read are reported and left out. */
  async pack(source: string, options: PackOptions): Promise<Dataset> {
    const { pack, packToBucket } = await import("../data/index.js");
    return isUrl(options.out)
      ? packToBucket(await this.storage.buckets(), this.cwd(), source, options)
      : pack(this.cwd(), source, options);
  }

  /** The counts, labels and sizes of a packed data set, or of a source. */
  async inspect(path: string, options: SourceOptions = {}): Promise<Dataset> {
    const { inspect, inspectInBucket } = await import("../data/index.js");
    return isUrl(path)
      ? inspectInBucket(await this.storage.buckets(), path, options.signal)
      : inspect(this.cwd(), path, options);
  }
}
