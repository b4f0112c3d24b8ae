import { closeSync, openSync, writeSync } from "node:fs";

const blockBytes = 1024 * 1024;

/** Gathers small writes into blocks. */
export class BlockWriter {
  /** Bytes written so far. */
  size = 0;
  private readonly block = Buffer.allocUnsafe(blockBytes);
  private used = 0;

  constructor(private readonly sink: (bytes: Buffer) => void) {}

  write(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; ) {
      const count = Math.min(bytes.length - at, blockBytes - this.used);
      this.block.set(bytes.subarray(at, at + count), this.used);
      [at, this.used, this.size] = [at + count, this.used + count, this.size + count];
      if (this.used === blockBytes) this.flush();
    }
  }

  flush(): void {
    if (this.used > 0) this.sink(this.block.subarray(0, this.used));
    this.used = 0;
  }
}

export class FileWriter extends BlockWriter {
  readonly fd: number;

  constructor(path: string) {
    const fd = openSync(path, "w+");
    super((bytes) => {
      for (let at = 0; at < bytes.length; ) at += writeSync(fd, bytes, at);
    });
    this.fd = fd;
  }

  close(): void {
    try {
      this.flush();
    } finally {
      closeSync(this.fd);
    }
  }
}
