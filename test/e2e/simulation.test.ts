import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { expect, test } from "vitest";

const simulate = async (...args: string[]): Promise<string> =>
  (await promisify(execFile)(process.execPath, ["scripts/run-bundled.mjs", "test/sim/main.ts", ...args])).stdout;

test("under 200 seeds of faults, every job ends as it should, no fenced attempt commits, and no node is left", async () => {
  const totals = JSON.parse(await simulate("200"));
  expect(totals.seeds).toBe(200);
  for (const kind of [
    "server crash",
    "machine death",
    "partition",
    "pre-emption notice",
    "lost reply",
    "no capacity",
    "cancel",
    "retry",
    "recoveries",
    "growth",
  ]) {
    expect(totals[kind], kind).toBeGreaterThan(20);
  }
}, 300_000);

test("a seed replays exactly", async () => {
  const [first, second] = await Promise.all([simulate("--replay", "7"), simulate("--replay", "7")]);
  expect([second, first.includes(" ended ")]).toEqual([first, true]);
});
