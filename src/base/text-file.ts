import { closeSync, openSync, readSync } from "node:fs";
import { errnoOf, messageOf, SkyliftError } from "./errors.js";

const maxTextFileBytes = 1024 * 1024;

const readProblems: Record<string, string> = {
  ENOENT: "there is no such file. Check the path.",
  EISDIR: "it is a folder. Name a file in it.",
  EACCES: "you may not read it. Check its permissions.",
};

/** Reads a file that a person wrote, however their editor saved it. */
export function readTextFile(path: string): string {
  // Read rather than stat, so that pipes such as /dev/stdin work and are bounded too.
  const bytes = Buffer.allocUnsafe(maxTextFileBytes + 1);
  let size = 0;
  try {
    const fd = openSync(path, "r");
    try {
      for (let count = 1; count > 0 && size < bytes.length; size += count) {
        count = readSync(fd, bytes, size, bytes.length - size, null);
      }
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    const problem = readProblems[errnoOf(error) ?? ""] ?? messageOf(error);
    throw new SkyliftError("invalid", `Cannot read ${path}: ${problem}`);
  }
  if (size > maxTextFileBytes) {
    throw new SkyliftError(
      "invalid",
      `${path} is over the limit of 1 MiB. Move long scripts and data to files of their own.`,
    );
  }
  return decodeText(bytes.subarray(0, size), path);
}

/** Text in a known place that is not in any encoding that can be recognised. */
export class EncodingError extends SkyliftError {
  static override [Symbol.hasInstance](value: unknown): boolean {
    return value instanceof SkyliftError && "reason" in value;
  }

  constructor(
    file: string,
    readonly line: number,
    readonly column: number,
    readonly reason: string,
  ) {
    super("invalid", `${file}:${line}:${column}: ${reason}`);
  }
}

/** Decodes UTF-8, UTF-16 or UTF-32, drops the byte-order mark and makes every line end in LF. */
export function decodeText(bytes: Buffer, file: string): string {
  const wide = decodeWide(bytes);
  const text = normalizeLines(wide ?? bytes.toString("utf8"));
  const damaged = wide === undefined && !Buffer.from(bytes.toString("utf8")).equals(bytes);
  const at = damaged ? text.indexOf("\uFFFD") : text.indexOf("\0");
  if (at < 0) return text;
  const before = text.slice(0, at).split("\n");
  const reason = damaged
    ? "this character is not UTF-8; the file may be in a legacy code page such as Windows-1252. Save it as UTF-8."
    : "the file holds a NUL byte, so it is not text. Check that this is the right file.";
  throw new EncodingError(file, before.length, (before.at(-1)?.length ?? 0) + 1, reason);
}

export function normalizeLines(text: string): string {
  return text.replace(/^\uFEFF+/, "").replace(/\r+\n|\r/g, "\n");
}

/** Without a byte-order mark, the zero bytes of a leading ASCII character give the encoding away. */
function decodeWide(bytes: Buffer): string | undefined {
  const head = bytes.subarray(0, 4).toString("hex");
  if (bytes.length % 4 === 0 && /^(fffe0000|..000000|0000feff|000000..)$/.test(head)) {
    const bigEndian = head.startsWith("0000");
    let text = "";
    for (let at = 0; at < bytes.length; at += 4) {
      const point = bigEndian ? bytes.readUInt32BE(at) : bytes.readUInt32LE(at);
      text += point <= 0x10ffff ? String.fromCodePoint(point) : "\0";
    }
    return text;
  }
  if (bytes.length % 2 !== 0) return undefined;
  if (/^(fffe|..00)/.test(head)) return bytes.toString("utf16le");
  if (/^(feff|00)/.test(head)) return Buffer.from(bytes).swap16().toString("utf16le");
  return undefined;
}
