import { execFileSync } from "node:child_process";
import { processesWith } from "./lab.js";

/** Signals all that runs on a local node at one instant, as when its machine goes. `nodeDir` is in a lab's home. */
export function killNode(nodeDir: string, signal: NodeJS.Signals = "SIGKILL"): void {
  if (!/skylift-test-.*\/nodes\/./.test(nodeDir)) throw new Error(`${nodeDir} is not a lab's node`);
  const pids = new Set(processesWith(nodeDir).map(({ pid }) => pid));
  const pairs = [...execFileSync("ps", ["-ax", "-o", "pid=,ppid="], { encoding: "utf8" }).matchAll(/(\d+) +(\d+)/g)];
  for (let size = 0; size < pids.size; ) {
    size = pids.size;
    for (const [, pid, parent] of pairs) if (pids.has(Number(parent))) pids.add(Number(pid));
  }
  for (const each of ["SIGSTOP", signal, "SIGCONT"] as const) {
    for (const pid of pids) {
      try {
        process.kill(pid, each);
      } catch {
        // It has ended.
      }
    }
  }
}
