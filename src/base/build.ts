import { join } from "node:path";
import manifest from "../../package.json" with { type: "json" };

export const version: string = manifest.version;

/** The build defines this as the folder that the running bundle lies in. */
declare const DIST_DIR: string;

/** The path of another file of the same build. */
export function builtFile(name: "server.cjs" | "agent.cjs" | "worker.cjs" | "task.schema.json"): string {
  return join(DIST_DIR, name);
}
