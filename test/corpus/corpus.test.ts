// Real task files, against the verdicts of SkyPilot's own loader. They are only ever parsed.
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { beforeAll, expect, test } from "vitest";
import type { Validation } from "../../src/sdk/index.js";

const folder = process.env.SKYLIFT_CORPUS;
if (!folder) {
  throw new Error("Set SKYLIFT_CORPUS to a folder of task files whose SOURCES.tsv has the columns file and expect.");
}
const [header = [], ...rows] = readFileSync(resolve(folder, "SOURCES.tsv"), "utf8")
  .trim()
  .split("\n")
  .map((line) => line.split("\t"));
const cases = rows.map((row) => ({
  file: row[header.indexOf("file")] ?? "",
  verdict: row[header.indexOf("expect")] ?? "",
}));

/** What each of SkyPilot's reasons reads like here. */
const reasons: [RegExp, RegExp][] = [
  [/neither name nor source/, /neither a name nor a source/],
  [/local source but no name/, /local source but no name/],
  [/min_replicas differs/, /target_qps_per_replica/],
  [/tab in block scalar/, /indented with a tab/],
];

let results: Validation[];
beforeAll(async () => {
  const args = [resolve("dist/cli.cjs"), "validate", "--json", ...cases.map(({ file }) => file)];
  results = JSON.parse(
    await new Promise((done) =>
      execFile(process.execPath, args, { cwd: folder, maxBuffer: 2 ** 26 }, (_, stdout) => done(stdout)),
    ),
  );
});

test.each(cases)("$file: $verdict", ({ file, verdict }) => {
  const { ok, errors, warnings, needs, tasks } = results.find((result) => result.file === file) as Validation;
  const messages = errors.map(({ message }) => message);
  if (/spot_recovery|config_overrides/.test(verdict)) {
    expect(warnings.map(({ message }) => message)).toContainEqual(expect.stringMatching(/is now called/));
    // SkyPilot stops at the old field. Some such files also leave their buckets' names blank, which it refuses too.
    const blankNames = readFileSync(resolve(folder, file), "utf8").match(/^ +name: *#/gm) ?? [];
    expect(messages).toEqual(blankNames.map(() => expect.stringMatching(/Add "name: BUCKET"/)));
  } else if (verdict.startsWith("reject")) {
    expect(ok).toBe(false);
    expect(messages[0]).toMatch(
      reasons.find(([theirs]) => theirs.test(verdict))?.[1] ?? /a reason that this test does not know/,
    );
  } else {
    expect(messages).toEqual([]);
    expect([ok, tasks.length > 0, needs]).toEqual([true, true, verdict.match(/(?<=: |,)\w+/g) ?? []]);
  }
});
