import fc from "fast-check";
import { expect, test } from "vitest";
import { objectives, regretOf } from "../../test/support/objectives.js";
import { rungsOf, shouldStop } from "./halving.js";
import { type Search, suggest, trialCount } from "./index.js";
import { type Dimension, normalBelow, type Observation, toPoint } from "./space.js";

const bounds = (least: number) =>
  fc.tuple(fc.integer({ min: least, max: 5 }), fc.nat(3)).map(([low, width]) => ({ low, high: low + width }));
const dimension = fc.oneof(
  fc.tuple(fc.constantFrom("float", "int"), bounds(-5)).map(([kind, range]) => ({ kind, ...range })),
  bounds(1).map((range) => ({ kind: "log", ...range })),
  fc
    .uniqueArray(fc.constantFrom<unknown>("a", 1, true, null, [1]), { minLength: 1 })
    .map((choices) => ({ kind: "choice", choices })),
);
const spaces = fc
  .array(dimension, { minLength: 1, maxLength: 3 })
  .map((all) => all.map((own, at) => ({ ...own, name: `p${at}` }) as Dimension));

test("whatever the results, every method suggests values of the space, and the same ones again", async () => {
  const losses = fc.array(fc.constantFrom(null, undefined, 0, 0, 1, -3.5, 1e300, -1e300), {
    minLength: 13,
    maxLength: 13,
  });
  await fc.assert(
    fc.asyncProperty(spaces, fc.constantFrom("random", "tpe", "gp"), losses, async (space, method, results) => {
      const history: Observation[] = [];
      for (const [number, loss] of results.entries()) {
        const params = await suggest({ method, space, seed: 1 }, number, history);
        if (number === 12) expect(await suggest({ method, space, seed: 1 }, number, history)).toEqual(params);
        for (const own of space) {
          const value = params[own.name] as number;
          expect(
            own.kind === "choice"
              ? own.choices.includes(value)
              : value >= own.low && value <= own.high && (own.kind !== "int" || Number.isInteger(value)),
          ).toBe(true);
        }
        history.push({ point: toPoint(space, params), loss });
      }
    }),
    { seed: 5, numRuns: 60 },
  );
});

test("a grid never repeats a point, whether or not there are trials for all", async () => {
  await fc.assert(
    fc.asyncProperty(spaces, fc.option(fc.integer({ min: 1, max: 40 }), { nil: undefined }), async (space, trials) => {
      const search: Search = { method: "grid", space, seed: 0, trials };
      const points = await Promise.all(
        Array.from({ length: trialCount(search) }, (_, number) => suggest(search, number, [])),
      );
      expect(new Set(points.map((point) => JSON.stringify(point))).size).toBe(points.length);
      expect(points.length).toBeLessThanOrEqual(trials ?? Infinity);
    }),
    { seed: 6 },
  );
  const rates: Search = {
    method: "grid",
    space: [{ name: "r", kind: "log", low: 1e-4, high: 0.1 }],
    seed: 0,
    trials: 4,
  };
  expect(await Promise.all([0, 1, 2, 3].map(async (number) => (await suggest(rates, number, [])).r))).toEqual([
    1e-4, 1e-3, 0.01, 0.1,
  ]);
});

test.each(["tpe", "gp"] as const)("%s comes much nearer Branin's minimum than random search", async (method) => {
  const median = async (own: Search["method"]) =>
    (await Promise.all([1, 2, 3].map((seed) => regretOf(objectives.Branin as never, own, seed, 40)))).sort(
      (a, b) => a - b,
    )[1] ?? Number.NaN;
  expect(await median(method)).toBeLessThan((await median("random")) / 5);
});

test("the normal distribution matches its table", () => {
  expect([-5, -1, 0, 2].map(normalBelow).map((value) => Number(value.toPrecision(7)))).toEqual([
    2.866516e-7, 0.1586553, 0.5, 0.9772499,
  ]);
});

test("a trial passes a rung only among the best share of those that have reached it", () => {
  const halving = { minSteps: 2, factor: 3 };
  expect(
    rungsOf(
      halving,
      [1, 2, 3, 20].map((step) => ({ step, loss: 100 - step })),
    ),
  ).toEqual([98, 80, 80]);
  const others = [[1], [2], [3, 9], []];
  expect([[0], [1.5], [2.5], [5, 8], [0, 10]].map((own) => shouldStop(halving, own, others))).toEqual([
    false,
    false,
    true,
    false,
    true,
  ]);
  expect(shouldStop(halving, [7], [])).toBe(false);
});
