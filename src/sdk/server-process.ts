import { type ChildProcess, spawn } from "node:child_process";
import { connect } from "node:net";
import { builtFile } from "../base/build.js";
import { sleep } from "../base/clock.js";
import { SkyliftError } from "../base/errors.js";
import { socketPath } from "../base/home.js";
import type { StartReport } from "../protocol/start.js";
// They keep the server's memory low. The build reads them too, since compiled code is tied to its flags.
import nodeFlags from "./server-flags.json" with { type: "json" };

// The holder of the lock may be starting, or may be on its way out.
const waitForOtherMs = 2000;
const pollMs = 20;

/**
 * Starts a server, unless another process wins the race to. In the background it outlives the
 * caller; in the foreground it stays until it is stopped, and its process is given.
 */
export async function startServer(home: string, { foreground = false } = {}): Promise<ChildProcess | undefined> {
  const args = [...nodeFlags, builtFile("server.cjs"), home, ...(foreground ? ["--stay"] : [])];
  const child = spawn(process.execPath, args, { cwd: "/", detached: !foreground, stdio: ["ignore", "pipe", "pipe"] });
  const report = await new Promise<StartReport>((resolve, reject) => {
    let [said, complaint] = ["", ""];
    child.stdout.on("data", (chunk) => {
      said += chunk;
      if (said.endsWith("\n")) resolve(JSON.parse(said));
    });
    child.stderr.on("data", (chunk) => (complaint += chunk));
    child.on("error", reject).on("close", (code, signal) => {
      const cause = /^\w*Error.*/m.exec(complaint)?.[0] ?? `it ended with ${signal ?? `code ${code}`}`;
      // One that was killed is worth another try.
      resolve(
        signal === "SIGKILL"
          ? { state: "taken" }
          : { state: "failed", code: "internal", message: `The server cannot start: ${cause}.` },
      );
    });
  });
  child.stdout.destroy();
  child.stderr.destroy();
  if (!foreground) child.unref();
  if (report.state === "failed") throw new SkyliftError(report.code, report.message);
  if (report.state === "ready") return child;
  for (let waited = 0; waited < waitForOtherMs && !(await isListening(home)); waited += pollMs) await sleep(pollMs);
  return undefined;
}

function isListening(home: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(socketPath(home), () => {
      socket.destroy();
      resolve(true);
    }).on("error", () => resolve(false));
  });
}
