import { createCipheriv, createDecipheriv, createHmac, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { replaceFile } from "../base/disk.js";
import { SkyliftError, unlessMissing } from "../base/errors.js";

const format = "v1";
const cipher = "aes-256-gcm";

/** Encrypts what must outlast a restart but not be readable in the database or its backups. */
export class Vault {
  private key: Buffer | undefined;

  constructor(private readonly keyFile: string) {}

  seal(value: object): string {
    const nonce = randomBytes(12);
    const encrypt = createCipheriv(cipher, this.loadKey(), nonce);
    const body = Buffer.concat([encrypt.update(JSON.stringify(value)), encrypt.final()]);
    return [format, ...[nonce, encrypt.getAuthTag(), body].map((part) => part.toString("base64"))].join(".");
  }

  open<T>(sealed: string): T {
    const [nonce, tag, body] = sealed
      .split(".")
      .slice(1)
      .map((part) => Buffer.from(part, "base64")) as [Buffer, Buffer, Buffer];
    try {
      const decrypt = createDecipheriv(cipher, this.loadKey(), nonce).setAuthTag(tag);
      return JSON.parse(Buffer.concat([decrypt.update(body), decrypt.final()]).toString());
    } catch {
      throw new SkyliftError(
        "invalid",
        `The job's secrets cannot be decrypted, because ${this.keyFile} was replaced. Submit the job again.`,
      );
    }
  }

  /** A secret that is the same whenever it is asked for, and so need not be stored. */
  derive(purpose: string): string {
    return createHmac("sha256", this.loadKey()).update(purpose).digest("hex");
  }

  private loadKey(): Buffer {
    this.key ??= unlessMissing(() => readFileSync(this.keyFile));
    if (this.key) return this.key;
    const key = randomBytes(32);
    replaceFile(this.keyFile, key, { mode: 0o600, flush: true });
    this.key = key;
    return key;
  }
}
