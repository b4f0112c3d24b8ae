import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { listFromPs, Marks } from "./processes.js";

test("without /proc, ps finds a process by its mark", async () => {
  const mark = new Marks("/some/node").of(1, "run");
  const child = spawn("sleep", ["60"], { env: { PATH: process.env.PATH, SKYLIFT_PROCESS_MARK: String(mark) } });
  onTestFinished(() => void child.kill());
  await once(child, "spawn");
  expect(listFromPs().filter(({ marks }) => marks.includes(mark))).toEqual([
    { pid: child.pid, parent: process.pid, marks: [mark] },
  ]);
});

test("marks tell nodes, jobs and stages apart", () => {
  const [a, b] = [new Marks("/a"), new Marks("/b")];
  const ofA = [a.shell, a.of(1, "setup"), a.of(1, "run"), a.of(2, "setup"), a.of(5_000_000, "run")];
  expect(new Set(ofA).size).toBe(5);
  expect([ofA.every(a.includes), ofA.some(b.includes), ofA.every(Number.isSafeInteger)]).toEqual([true, false, true]);
});
