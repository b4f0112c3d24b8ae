import { seededRandom, shuffle } from "../base/random.js";
import { gpPoint } from "./gp.js";
import { gridPoint, gridSize } from "./grid.js";
import {
  isTried,
  type Observation,
  type Params,
  type Point,
  pointAt,
  randomPoint,
  type Space,
  toParams,
} from "./space.js";
import { tpePoint } from "./tpe.js";

export interface Search {
  method: "grid" | "random" | "tpe" | "gp";
  space: Space;
  seed: number;
  /** As the task gave it. */
  trials?: number;
}

const defaultTrials = 20;
const startupTrials = 10;
const minObservations = 3;
const freshTries = 20;

export function trialCount({ method, space, trials }: Search): number {
  return method === "grid" ? Math.min(gridSize(space, trials), trials ?? Infinity) : (trials ?? defaultTrials);
}

/** Whether what it suggests depends on the results so far. */
export function learns({ method }: Search): boolean {
  return method === "tpe" || method === "gp";
}

/** One of a Latin hypercube, so that the first trials cover each dimension evenly. */
function startupPoint({ space, seed }: Search, number: number): Point {
  const random = seededRandom(seed);
  const shares = space.map(() => {
    const slices = Float64Array.from({ length: startupTrials }, (_, slice) => (slice + random()) / startupTrials);
    shuffle(slices, random);
    return slices[number] ?? 0;
  });
  return pointAt(space, shares);
}

/** The parameters of trial `number`, from 0. They depend on nothing but the arguments. */
export async function suggest(search: Search, number: number, history: readonly Observation[]): Promise<Params> {
  const { method, space, seed, trials } = search;
  const random = seededRandom((seed + 1) * 2 ** 20 + number);
  if (method === "grid") return toParams(space, gridPoint(space, trials, number));
  if (method === "random") return toParams(space, randomPoint(space, random));
  let point: Point;
  if (number < startupTrials) point = startupPoint(search, number);
  else if (history.filter(({ loss }) => typeof loss === "number").length < minObservations)
    point = randomPoint(space, random);
  else point = method === "tpe" ? tpePoint(space, history, random) : await gpPoint(space, history, random);
  for (let tries = 0; tries < freshTries && isTried(history, point); tries++) point = randomPoint(space, random);
  return toParams(space, point);
}
