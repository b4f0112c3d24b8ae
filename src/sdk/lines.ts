const maxLineBytes = 64 * 1024;
const [newline, carriageReturn] = [10, 13];

/** Cuts output into lines, each with its ending. A progress bar's carriage return ends one, and so does sheer length. */
export class LineSplitter {
  private rest: Buffer = Buffer.alloc(0);

  get isEmpty(): boolean {
    return this.rest.length === 0;
  }

  push(bytes: Uint8Array): Buffer[] {
    const text = Buffer.concat([this.rest, bytes]);
    const lines: Buffer[] = [];
    let start = 0;
    for (let at = Math.max(0, this.rest.length - 1); at < text.length; at++) {
      const byte = text[at];
      // A carriage return waits for the next byte, which may make it half of a CRLF.
      if (
        byte === newline ||
        (byte === carriageReturn && at + 1 < text.length && text[at + 1] !== newline) ||
        at - start >= maxLineBytes
      ) {
        lines.push(text.subarray(start, at + 1));
        start = at + 1;
      }
    }
    this.rest = text.subarray(start);
    return lines;
  }

  /** The unfinished line, if there is one. */
  flush(): Buffer[] {
    const { rest } = this;
    this.rest = Buffer.alloc(0);
    return rest.length > 0 ? [rest] : [];
  }
}
