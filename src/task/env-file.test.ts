import fc from "fast-check";
import { expect, test } from "vitest";
import { parseEnvFile } from "./env-file.js";

test("reads dotenv's forms", () => {
  const lines = [
    "# note",
    "A=1 # note",
    "export B = two words ",
    "C='$A\\n'",
    'D="x\\ny" # note',
    'E="a',
    'b"',
    "F=",
    `G=\${A}\${OUT}\${NO:-d}`,
    "H=a#b=c",
  ];
  expect(parseEnvFile(lines.join("\n"), "f", { OUT: "o" })).toEqual({
    A: "1",
    B: "two words",
    C: "$A\\n",
    D: "x\ny",
    E: "a\nb",
    F: "",
    G: "1od",
    H: "a#b=c",
  });
});

test.each([
  ["A=1\nhunter2", /^f:2:1: Expected NAME=value/],
  ['A="hunter2', /^f:1:3: The value of A has no closing quote/],
  ['A="x"hunter2', /^f:1:6: Text follows/],
])("%j is refused without quoting the line", (text, message) => {
  expect(() => parseEnvFile(text, "f", {})).toThrow(message);
  expect(() => parseEnvFile(text, "f", {})).not.toThrow(/hunter2/);
});

test("any value survives single quotes", () => {
  fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom(..."a '\"\\\n#$={}é") }), (value) => {
      expect(parseEnvFile(`A='${value.replace(/['\\]/g, "\\$&")}'\nB=1`, "f", {})).toEqual({ A: value, B: "1" });
    }),
    { seed: 3 },
  );
});
