import { type Point, type Space, sizeOf, snap } from "./space.js";

const defaultSteps = 5;

/** How many values the grid has in each dimension: every choice and whole number, and of ranges as many as `trials` allows. */
function gridShape(space: Space, trials: number | undefined): number[] {
  const shape = (steps: number): number[] =>
    space.map((dimension) => (sizeOf(dimension) === Infinity ? steps : sizeOf(dimension)));
  if (trials === undefined) return shape(defaultSteps);
  let steps = 2;
  while (steps < trials && product(shape(steps + 1)) <= trials) steps++;
  return shape(steps);
}

const product = (sizes: number[]): number => sizes.reduce((all, size) => all * size, 1);
const coprime = (a: bigint, b: bigint): boolean => (b === 0n ? a === 1n : coprime(b, a % b));

export function gridSize(space: Space, trials: number | undefined): number {
  return product(gridShape(space, trials));
}

/** With the last dimension changing fastest. Where `trials` are too few for it all, they are spread over the grid. */
export function gridPoint(space: Space, trials: number | undefined, number: number): Point {
  const shape = gridShape(space, trials);
  const size = shape.reduce((all, steps) => all * BigInt(steps), 1n);
  // A stride near the golden section never repeats, and leaves no large gap.
  let stride = trials !== undefined && trials < size ? (size * 618_034n) / 1_000_000n : 1n;
  while (!coprime(stride, size)) stride++;
  let rest = (BigInt(number) * stride) % size;
  const point: Point = [];
  for (const [at, dimension] of [...space.entries()].reverse()) {
    const steps = shape[at] ?? 1;
    const step = Number(rest % BigInt(steps));
    rest /= BigInt(steps);
    const isRange = sizeOf(dimension) === Infinity;
    point[at] =
      dimension.kind === "choice" ? step : snap(dimension, isRange ? step / (steps - 1) : (step + 0.5) / steps);
  }
  return point;
}
