import { closeSync, mkdirSync, openSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { sleep } from "../base/clock.js";
import { isRunning, signal } from "./processes.js";

/**
 * Makes this the node's only agent. Each connection brings a new one, which kills the one before:
 * an agent can die at any line anyway, so reconnecting, upgrading and recovering are one path.
 * Gives false if a later agent has turned up.
 */
export async function takeOver(nodeDir: string): Promise<boolean> {
  const folder = join(nodeDir, "agents");
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  const claims = (): { name: string; turn: number; pid: number }[] =>
    readdirSync(folder).map((name) => ({ name, turn: Number(name.split("-")[0]), pid: Number(name.split("-")[1]) }));
  const turn = 1 + Math.max(0, ...claims().map((claim) => claim.turn));
  // An empty file can be made on a full disk.
  const mine = `${turn}-${process.pid}`;
  closeSync(openSync(join(folder, mine), "w"));

  // Each agent claims before it looks, so of any two at least one sees the other and settles it.
  for (const other of claims()) {
    if (other.name === mine) continue;
    const alive = (): boolean => other.pid !== process.pid && isRunning(other.pid, nodeDir);
    if (alive() && (other.turn - turn || other.pid - process.pid) > 0) return false;
    while (alive()) {
      signal(other.pid, "SIGKILL");
      await sleep(2);
    }
    rmSync(join(folder, other.name), { force: true });
  }
  return true;
}
