import fc from "fast-check";
import { expect, test } from "vitest";
import { JobOutput } from "./job-output.js";

function show(writes: [rank: number, text: string][], ranks = 2): string {
  let shown = "";
  const output = new JobOutput((bytes) => (shown += Buffer.from(bytes).toString("latin1")), true);
  for (const [rank, text] of writes) {
    output.add({ type: "output", stage: "run", node: rank, rank, ranks, bytes: Buffer.from(text, "latin1") });
  }
  output.finish();
  return shown;
}

test("one rank's bytes pass through untouched", () => {
  expect(
    show(
      [
        [0, "\xff\r1"],
        [0, "\0"],
      ],
      1,
    ),
  ).toBe("\xff\r1\0");
});

test("a progress bar keeps its prefix, and gives way to another rank's line", () => {
  expect(
    show([
      [0, "1%\r2%\r3"],
      [1, "hi\r\n"],
      [0, "%\n"],
    ]),
  ).toBe("[rank 0] 1%\r[rank 0] 2%\r\n[rank 1] hi\r\n[rank 0] 3%\n");
});

test("a line with no end is passed on in bounded parts, under one prefix", () => {
  let [written, largest] = [0, 0];
  const output = new JobOutput(
    (bytes) => ([written, largest] = [written + bytes.length, Math.max(largest, bytes.length)]),
    true,
  );
  for (let part = 0; part < 100; part++) {
    output.add({ type: "output", stage: "run", node: 0, rank: 0, ranks: 2, bytes: Buffer.alloc(50_000, "x") });
  }
  output.finish();
  expect(written).toBe("[rank 0] \n".length + 5_000_000);
  expect(largest).toBeLessThan(200_000);
});

test("however ranks' writes interleave, each line comes whole and in order", () => {
  const write = fc.tuple(fc.nat(2), fc.string({ unit: fc.constantFrom("a", "\xff", "\n") }));
  fc.assert(
    fc.property(fc.array(write), (writes) => {
      const lines = show(writes, 3).split(/(?<=\n)/);
      for (const rank of [0, 1, 2]) {
        const sent = writes.flatMap(([from, text]) => (from === rank ? text : [])).join("");
        const got = lines.flatMap((line) => (line.startsWith(`[rank ${rank}] `) ? line.slice(9) : [])).join("");
        expect(got).toBe(sent.replace(/([^\n])$/, "$1\n"));
      }
    }),
    { seed: 9 },
  );
});

test("on a terminal, ranks' bars share one line, and each one's last frame stays", () => {
  let shown = "";
  const output = new JobOutput((bytes) => (shown += Buffer.from(bytes).toString()), true, true);
  const add = (rank: number, text: string) =>
    output.add({ type: "output", stage: "run", node: rank, rank, ranks: 2, offset: 0, bytes: Buffer.from(text) });
  for (let percent = 1; percent <= 100; percent++) for (const rank of [0, 1]) add(rank, `\r${percent}%`);
  for (const rank of [0, 1]) add(rank, `\nrank ${rank} done\n`);
  output.finish();
  const screen = shown.split("\n").map((line) => line.slice(line.lastIndexOf("[rank")));
  expect(screen).toEqual(["[rank 0] 100%", "[rank 0] rank 0 done", "[rank 1] 100%", "[rank 1] rank 1 done", ""]);
});
