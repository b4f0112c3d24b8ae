import { SkyliftError } from "../base/errors.js";

/** A place in a bucket. `key` is as it was written, and may end in a slash. */
export interface StoreUrl {
  store: "s3" | "gcs" | "r2" | "ibm" | "azure" | "skylift";
  /** The region for IBM, and the storage account for Azure. */
  realm?: string;
  bucket: string;
  key: string;
  text: string;
}

const forms: [StoreUrl["store"], RegExp][] = [
  ["skylift", /^skylift:\/\/()([^/]*)\/?(.*)$/is],
  ["s3", /^s3:\/\/()([^/]*)\/?(.*)$/is],
  ["gcs", /^gs:\/\/()([^/]*)\/?(.*)$/is],
  ["r2", /^r2:\/\/()([^/]*)\/?(.*)$/is],
  ["ibm", /^cos:\/\/([a-z\d-]+)\/([^/]*)\/?(.*)$/is],
  ["azure", /^https:\/\/([a-z\d]+)\.blob\.core\.windows\.net\/([^/]*)\/?(.*)$/is],
];

export function parseStoreUrl(text: string): StoreUrl {
  // A signature is a secret, so it is not repeated.
  const shown = text.replace(/^(https?:[^?]*)\?(.*&)?sig=.*$/is, "$1?...");
  if (shown !== text) {
    throw new SkyliftError("invalid", `${shown} has a SAS token. Leave it out, and put it in AZURE_STORAGE_SAS_TOKEN.`);
  }
  for (const [store, form] of forms) {
    const [, realm, bucket, key] = form.exec(text) ?? [];
    if (bucket === undefined || key === undefined) continue;
    if (!/^[a-z\d][\w.-]*$/i.test(bucket)) {
      throw new SkyliftError(
        "invalid",
        `${text} does not name a bucket. A bucket's name holds letters, digits, "-", "_" and ".".`,
      );
    }
    // rclone would resolve these as a file system does, and so act on some other key.
    if (/(^|\/)\.{0,2}\/|(^|\/)\.{1,2}$/.test(key)) {
      throw new SkyliftError(
        "invalid",
        `${text} has an empty, "." or ".." part, which cannot be addressed. Write the path without it.`,
      );
    }
    return { store, realm: realm?.toLowerCase() || undefined, bucket, key, text };
  }
  throw new SkyliftError(
    "invalid",
    `${text} is not a bucket's URL. Use s3://, gs://, r2://, cos://REGION/, https://ACCOUNT.blob.core.windows.net/ or skylift://, then the bucket and a path.`,
  );
}

/** The URL of `path` below `url`. */
export function childUrl(url: string, path: string): string {
  return `${url.replace(/\/$/, "")}/${path}`;
}

/** The URL of the bucket that `text` lies in. */
export function bucketUrl(text: string): string {
  const { key } = parseStoreUrl(text);
  return text.slice(0, text.length - key.length).replace(/\/$/, "");
}

/** For the built-in store: the store's name and the path in it. Undefined for a bucket. */
export function builtInPath(text: string): string | undefined {
  const { store, bucket, key } = parseStoreUrl(text);
  return store === "skylift" ? `${bucket}/${key}`.replace(/\/$/, "") : undefined;
}
