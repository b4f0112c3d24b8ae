// Bayesian search: the point with the greatest expected improvement under a Gaussian process.
import { setImmediate } from "node:timers/promises";
import { GaussianProcess } from "./gaussian-process.js";
import {
  isTried,
  millsRatio,
  normal,
  normalBelow,
  normalDensity,
  type Observation,
  type Point,
  type Random,
  randomPoint,
  type Space,
  sizeOf,
  snap,
} from "./space.js";

/** Fitting takes time in proportion to the cube of this. */
const maxObservations = 120;
const randomCandidates = 600;
const nearCandidates = 200;
const climbs = 6;
const maxClimbRounds = 60;

/** In logarithms, since far from the best it is too small for a number and still tells the way. */
function logImprovement({ mean, deviation }: { mean: number; deviation: number }, best: number): number {
  const z = (best - mean) / deviation;
  if (z > -1) return Math.log(deviation * (normalDensity(z) + z * normalBelow(z)));
  return (
    Math.log(deviation) -
    (z * z) / 2 -
    Math.log(2 * Math.PI) / 2 +
    Math.log(z < -1000 ? 1 / (z * z) : 1 + z * millsRatio(-z))
  );
}

/** Pattern search: tries a step each way in each dimension, and every other choice. */
function climb(space: Space, start: Point, score: (point: Point) => number): { point: Point; value: number } {
  let best = { point: start, value: score(start) };
  const steps = space.map(() => 0.05);
  for (let round = 0; round < maxClimbRounds && steps.some((step) => step > 2e-5); round++) {
    for (const [at, dimension] of space.entries()) {
      const [from, here = 0] = [best, best.point[at]];
      const step = Math.max(steps[at] ?? 0, 1 / sizeOf(dimension));
      const places = dimension.kind === "choice" ? [...dimension.choices.keys()] : [here - step, here + step];
      for (const place of places.map((other) => snap(dimension, other)).filter((other) => other !== here)) {
        const point = [...from.point];
        point[at] = place;
        const value = score(point);
        if (value > best.value) best = { point, value };
      }
      steps[at] = Math.min(0.25, (steps[at] ?? 0) * (best === from ? 0.4 : 1.5));
    }
  }
  return best;
}

export async function gpPoint(space: Space, history: readonly Observation[], random: Random): Promise<Point> {
  const losses = history.flatMap(({ loss }) => loss ?? []).sort((a, b) => a - b);
  const [least = 0, median = 0] = [losses[0], losses[losses.length >> 1]];
  // One diverged trial must not flatten all the rest.
  const ceiling = Math.min(losses.at(-1) ?? 0, median > least ? median + 20 * (median - least) : Infinity);
  const ended = history.flatMap(({ point, loss }) =>
    loss === undefined ? [] : { point, loss: Math.min(ceiling, loss ?? ceiling) },
  );
  const ranked = ended.toSorted((a, b) => a.loss - b.loss);
  const known = [...new Set([...ranked.slice(0, maxObservations / 2), ...ended.toReversed()])].slice(
    0,
    maxObservations,
  );
  const mean = known.reduce((sum, { loss }) => sum + loss, 0) / known.length;
  const scale = Math.sqrt(known.reduce((sum, { loss }) => sum + (loss - mean) ** 2, 0) / known.length) || 1;
  const fitted = await GaussianProcess.fit(
    space,
    known.map(({ point }) => point),
    known.map(({ loss }) => (loss - mean) / scale),
  );

  // Running trials are taken to come out as predicted, which keeps parallel ones apart.
  const running = history.flatMap(({ point, loss }) => (loss === undefined ? [point] : [])).slice(-maxObservations);
  const expected = running.map((point) => fitted.predict(point).mean);
  const model = fitted.with(running, expected);
  const best = Math.min((least - mean) / scale, ...expected);
  const score = (point: Point): number => logImprovement(model.predict(point), best);

  const nearBest = (index: number): Point => {
    const centre = ranked[index % Math.min(3, ranked.length)]?.point ?? [];
    const width = 0.2 * random() ** 3;
    return space.map((dimension, at) =>
      snap(dimension, (centre[at] ?? 0) + (dimension.kind === "choice" ? 0 : width * normal(random))),
    );
  };
  const rank = (points: Point[]) =>
    points.map((point) => ({ point, value: score(point) })).sort((a, b) => b.value - a.value);
  const far = rank(Array.from({ length: randomCandidates }, () => randomPoint(space, random)));
  const near = rank(Array.from({ length: nearCandidates }, (_, index) => nearBest(index)));
  const found = [...far, ...near];
  for (const { point } of [...far.slice(0, climbs - 2), ...near.slice(0, 2)]) {
    await setImmediate();
    found.push(climb(space, point, score));
  }
  return (
    found.sort((a, b) => b.value - a.value).find(({ point }) => !isTried(history, point))?.point ??
    randomPoint(space, random)
  );
}
