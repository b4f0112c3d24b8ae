export type Dimension = { name: string } & (
  | { kind: "float" | "log" | "int"; low: number; high: number }
  | { kind: "choice"; choices: unknown[] }
);
export type Space = readonly Dimension[];
export type Params = Record<string, unknown>;

/** For each dimension, a place from 0 to 1, or the index of a choice. */
export type Point = number[];

/** A trial. Its `loss` is null if it failed, and undefined while it runs. */
export interface Observation {
  point: Point;
  loss: number | null | undefined;
}

export type Random = () => number;

/** How many values it has, or Infinity. */
export function sizeOf(dimension: Dimension): number {
  if (dimension.kind === "choice") return dimension.choices.length;
  return dimension.kind === "int" || dimension.low === dimension.high ? dimension.high - dimension.low + 1 : Infinity;
}

/** The nearest place that stands for a value. Each whole number has an equal share, and stands in the middle of it. */
export function snap(dimension: Dimension, place: number): number {
  const size = sizeOf(dimension);
  if (dimension.kind === "choice") return place;
  const inside = Math.min(1, Math.max(0, place));
  return size === Infinity ? inside : (Math.min(size - 1, Math.floor(inside * size)) + 0.5) / size;
}

export function toParams(space: Space, point: Point): Params {
  const valueAt = (dimension: Dimension, place: number): unknown => {
    if (dimension.kind === "choice") return dimension.choices[place];
    const { kind, low, high } = dimension;
    if (kind === "int") return Math.min(high, low + Math.floor(place * sizeOf(dimension)));
    const value = kind === "log" ? low * (high / low) ** place : low + place * (high - low);
    // Without the noise of binary fractions, as in 0.30000000000000004.
    return Math.min(high, Math.max(low, Number(value.toPrecision(12))));
  };
  return Object.fromEntries(space.map((dimension, at) => [dimension.name, valueAt(dimension, point[at] ?? 0)]));
}

export function toPoint(space: Space, params: Params): Point {
  return space.map((dimension) => {
    const value = params[dimension.name];
    if (dimension.kind === "choice")
      return dimension.choices.findIndex((choice) => JSON.stringify(choice) === JSON.stringify(value));
    const { kind, low, high } = dimension;
    if (sizeOf(dimension) < Infinity) return (Number(value) - low + 0.5) / sizeOf(dimension);
    return kind === "log" ? Math.log(Number(value) / low) / Math.log(high / low) : (Number(value) - low) / (high - low);
  });
}

/** `shares` are from 0 up to 1. */
export function pointAt(space: Space, shares: number[]): Point {
  return space.map((dimension, at) =>
    dimension.kind === "choice" ? Math.floor((shares[at] ?? 0) * sizeOf(dimension)) : snap(dimension, shares[at] ?? 0),
  );
}

export function randomPoint(space: Space, random: Random): Point {
  return pointAt(space, space.map(random));
}

export function normal(random: Random): number {
  return Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
}

export function isTried(history: readonly Observation[], point: Point): boolean {
  return history.some((other) => other.point.every((place, at) => Math.abs(place - (point[at] ?? 0)) < 1e-9));
}

/** The standard normal distribution's upper tail divided by its density, for `z` from 0 up. */
export function millsRatio(z: number): number {
  if (z < 3) {
    let [term, sum] = [z, z];
    for (let odd = 3; term > 1e-15 * sum; odd += 2) sum += term *= (z * z) / odd;
    return Math.sqrt(Math.PI / 2) * Math.exp((z * z) / 2) - sum;
  }
  let fraction = z;
  for (let depth = 40; depth > 0; depth--) fraction = z + depth / fraction;
  return 1 / fraction;
}

export const normalDensity = (z: number): number => Math.exp((-z * z) / 2) / Math.sqrt(2 * Math.PI);

export function normalBelow(z: number): number {
  const tail = normalDensity(z) * millsRatio(Math.abs(z));
  return z < 0 ? tail : 1 - tail;
}
