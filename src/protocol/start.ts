import type { ErrorCode } from "../base/errors.js";

/** What a new server tells the command that started it. "taken" means that another server holds the lock. */
export type StartReport = { state: "ready" | "taken" } | { state: "failed"; code: ErrorCode; message: string };
