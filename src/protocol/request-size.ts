import { SkyliftError } from "../base/errors.js";

const maxRequestBytes = 8 * 1024 * 1024;

/** Clients check too: one that is still sending when the server refuses would see only a broken pipe. */
export function checkRequestSize(bytes: number): void {
  if (bytes <= maxRequestBytes) return;
  throw new SkyliftError("invalid", "A request must state its length, and be at most 8 MiB. Send large data as files.");
}
