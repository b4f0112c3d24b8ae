import { statfsSync } from "node:fs";

/** What the caller can do about an error. The API and the SDK carry the same codes. */
export type ErrorCode =
  "invalid" | "not_found" | "no_job" | "conflict" | "denied" | "no_capacity" | "unreachable" | "disk_full" | "internal";

/** An expected failure. Its message names the cause and the fix, and is shown without a stack. */
export class SkyliftError extends Error {
  override readonly name = "SkyliftError";

  /** Parts of Skylift are bundled apart, each with its own copy of this class. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    return value instanceof Error && value.name === "SkyliftError";
  }

  constructor(
    readonly code: ErrorCode,
    message: string,
  ) {
    super(message);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function errnoOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === "string" ? code : undefined;
}

const sqliteFull = 13;

export function isDiskFull(error: unknown): boolean {
  const code = errnoOf(error);
  const sqliteCode = (error as { errcode?: unknown } | null | undefined)?.errcode;
  return code === "ENOSPC" || code === "EDQUOT" || sqliteCode === sqliteFull;
}

/** SQLite calls it an I/O error when it cannot grow its index of the log. */
function isSqliteIoError(error: unknown): boolean {
  return /disk I\/O error|unable to open database/.test(messageOf(error));
}

function hasNoRoom(place: string): boolean {
  const stats = unlessMissing(() => statfsSync(place));
  return stats !== undefined && stats.bavail * stats.bsize < 1024 * 1024;
}

/** Gives any failure a code. `place` says whose disk a failed write was meant for. */
export function explain(error: unknown, place: string): SkyliftError {
  if (error instanceof SkyliftError) return error;
  if (!isDiskFull(error) && !(isSqliteIoError(error) && hasNoRoom(place))) {
    return new SkyliftError("internal", messageOf(error));
  }
  return new SkyliftError("disk_full", `The disk that holds ${place} is full. Free some space there.`);
}

/** The result of `read`, or undefined when the file that it wants does not exist. */
export function unlessMissing<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENOTDIR") return undefined;
    throw error;
  }
}
