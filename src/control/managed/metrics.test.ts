import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { JobFiles } from "../../state/job-files.js";
import { MetricReader } from "./metrics.js";

let jobs = 0;

/** The reader after `text` has arrived in pieces, cut at `cuts`. */
function read(text: string, cuts: number[] = []): MetricReader {
  const home = mkdtempSync(join(tmpdir(), "skylift-metrics-"));
  onTestFinished(() => rmSync(home, { recursive: true }));
  const attempt = { clusterId: "c", cluster: "c", job: ++jobs, nodes: ["a", "b"], submittedAt: 0 };
  const reader = new MetricReader(home, { name: "loss", goal: "max", halving: { minSteps: 1, factor: 2 } });
  const ends = [...cuts.toSorted((a, b) => a - b), Infinity];
  for (const [at, end] of ends.entries()) {
    new JobFiles(home, { clusterId: "c", number: attempt.job }).append(
      "metrics-1",
      Buffer.from(text).subarray(ends[at - 1] ?? 0, end),
    );
    reader.read([attempt]);
  }
  reader.read([{ ...attempt, end: "succeeded" }]);
  return reader;
}

test.each([
  ['{"loss": 1}\n{"loss": 2}', 2],
  ['\uFEFF{"loss": 0.5}\r\n{"other": 1}\r\n[1]\nnull\n7\n{"loss": 3', 0.5],
  ['{"note": "NaN, or: .5", "grad": NaN, "loss": "1e-3"}\n', 0.001],
  ['{"loss": -.25}\n', -0.25],
  ['{"loss": 1}\n{"loss": -Infinity}\n', Number.NaN],
  ['{"loss": null}\n', Number.NaN],
  [`{"loss": 1}\n${"x".repeat(600_000)}\n{"loss": 4}\n`, 4],
  ["", undefined],
])("the last value of text %# is found", (text, value) => {
  expect(read(text).value).toBe(value);
});

test("how the bytes arrive makes no difference", () => {
  const text = [1, 2, 3, 4, 5].map((step) => `{"step": ${step}, "é": 0, "loss": ${step * 10}}\n`).join("");
  fc.assert(
    fc.property(fc.array(fc.nat(text.length)), (cuts) => {
      expect(read(text, cuts)).toMatchObject({ value: 50, rungs: [-10, -20, -40] });
    }),
    { seed: 7, numRuns: 30 },
  );
});

test("a line that is no report is quoted in the reason", () => {
  expect(read("{'loss': 1}\n\n").fault).toMatch(
    /no line of JSON with the key "loss".*its last line is "\{'loss': 1\}"$/,
  );
});
