import fc from "fast-check";
import { expect, test } from "vitest";
import type { Capacity } from "../protocol/agent.js";
import { allot, allotGang, remaining } from "./allot.js";

const node = (cpus: number, gpus: number): Capacity => ({
  cpus,
  gpus: Array.from({ length: gpus }, (_, id) => ({ id: String(id), share: 1 })),
});

test("fractions fill one GPU exactly before they touch the next", () => {
  const taken: Capacity[] = [];
  for (let job = 0; job < 11; job++) {
    taken.push(allot(remaining(node(4, 2), taken), { cpus: 0.1, gpus: 0.1 }) as Capacity);
  }
  expect(taken.map(({ gpus }) => gpus[0]?.id).join("")).toBe("00000000001");
});

test("a gang gets all its nodes or none, and nothing is ever given twice", () => {
  const demand = fc.record({
    cpus: fc.constantFrom(0.5, 1, 3),
    gpus: fc.constantFrom(0, 0.25, 0.5, 1, 2),
    count: fc.integer({ min: 1, max: 4 }),
  });
  fc.assert(
    fc.property(fc.array(demand, { minLength: 1 }), (demands) => {
      const taken: Capacity[][] = [[], [], []];
      const free = (): Capacity[] => taken.map((parts) => remaining(node(4, 2), parts));
      for (const { count, ...wanted } of demands) {
        const able = free().filter((left) => allot(left, wanted)).length;
        const parts = allotGang(free(), Array(count).fill(wanted));
        expect(parts?.filter(Boolean).length).toBe(able >= count ? count : undefined);
        for (const [index, part] of (parts ?? []).entries()) if (part) taken[index]?.push(part);
        expect(
          Math.min(...free().flatMap(({ cpus, gpus }) => [cpus, ...gpus.map(({ share }) => share)])),
        ).toBeGreaterThanOrEqual(0);
      }
    }),
    { seed: 4 },
  );
});
