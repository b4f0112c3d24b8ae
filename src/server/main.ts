// The server. Usage: node server.cjs HOME [--stay]. It says how starting went in one line of JSON on standard output.
import { closeSync, mkdirSync, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, explain, SkyliftError } from "../base/errors.js";
import type { StartReport } from "../protocol/start.js";
import { tryLock } from "../state/sqlite.js";

function report(result: StartReport): void {
  try {
    writeSync(1, `${JSON.stringify(result)}\n`);
  } catch {
    // The command that started the server has gone.
  }
}

async function main(home: string, stay: boolean): Promise<void> {
  try {
    // The home may be an existing folder that others can read, so each part is private by itself.
    mkdirSync(join(home, "jobs"), { recursive: true, mode: 0o700 });
    for (const name of ["server.lock", "server.log", "state.db"]) closeSync(openSync(join(home, name), "a", 0o600));
    const lock = tryLock(join(home, "server.lock"));
    if (!lock) return report({ state: "taken" });
    // This also keeps the lock from being collected as garbage.
    process.on("exit", () => lock.release());
    // Loaded only now, so that the losers of a race to start leave at once.
    const { serve } = await import("./serve.js");
    await serve(home, { stay });
    report({ state: "ready" });
  } catch (error) {
    const misplaced = ["EACCES", "EPERM", "EROFS", "ENOTDIR", "EEXIST", "ENOENT"].includes(errnoOf(error) ?? "");
    const { code, message } = misplaced
      ? new SkyliftError("invalid", `${(error as Error).message}. Set SKYLIFT_HOME to a folder of your own.`)
      : explain(error, home);
    report({ state: "failed", code, message: `The server cannot start in ${home}: ${message}` });
    process.exit(1);
  }
}

void main(process.argv[2] ?? "", process.argv[3] === "--stay");
