import fc from "fast-check";
import { expect, test } from "vitest";
import { seededRandom, shuffle } from "../base/random.js";
import { deal } from "./split.js";

test("every item goes to one part, and the whole and each class are divided as asked", () => {
  const shares = fc.array(fc.nat(100), { minLength: 1, maxLength: 3 }).filter((values) => values.some(Boolean));
  fc.assert(
    fc.property(fc.array(fc.nat(60), { minLength: 1 }), shares, fc.nat(), (sizes, wanted, seed) => {
      const groups = sizes.map((size, group) => Float64Array.from({ length: size }, (_, at) => 100 * group + at));
      const all = groups.flatMap((group) => [...group]);
      const parts = deal(groups, wanted, seededRandom(seed)).map((part) => [...part]);
      expect(parts.flat().sort((a, b) => a - b)).toEqual(all);
      for (const [at, part] of parts.entries()) {
        const share = (wanted[at] ?? 0) / wanted.reduce((sum, value) => sum + value);
        expect(Math.abs(part.length - share * all.length)).toBeLessThan(1);
        for (const [group, size] of sizes.entries()) {
          expect(Math.abs(part.filter((item) => Math.floor(item / 100) === group).length - share * size)).toBeLessThan(
            2,
          );
        }
      }
    }),
    { seed: 13 },
  );
});

test("over many seeds, a shuffle gives each order about equally often", () => {
  const counts = new Map<string, number>();
  for (let seed = 0; seed < 6000; seed++) {
    const items = Float64Array.of(1, 2, 3);
    shuffle(items, seededRandom(seed));
    counts.set(items.join(), (counts.get(items.join()) ?? 0) + 1);
  }
  expect([...counts.values()].map((count) => Math.abs(count - 1000) < 100)).toEqual(Array(6).fill(true));
});
