// Gaussian-process regression with a Matérn 5/2 kernel that has a length for each dimension.
import { setImmediate } from "node:timers/promises";
import type { Point, Space } from "./space.js";

const fitSteps = 60;
const minNoise = 1e-9;

/** The logarithms of each dimension's length, of the signal's variance, and of the noise's. */
type Settings = number[];

// One for each kind of array, which keeps the inner loops fast.
const at = (values: Float64Array, index: number): number => values[index] as number;
const item = (values: number[], index: number): number => values[index] as number;

/** Replaces the lower half of a symmetric matrix by its Cholesky factor. */
function factor(matrix: Float64Array, size: number): void {
  for (let row = 0; row < size; row++) {
    for (let column = 0; column <= row; column++) {
      let sum = at(matrix, row * size + column);
      for (let inner = 0; inner < column; inner++)
        sum -= at(matrix, row * size + inner) * at(matrix, column * size + inner);
      matrix[row * size + column] =
        row === column ? Math.sqrt(Math.max(sum, minNoise)) : sum / at(matrix, column * size + column);
    }
  }
}

/** Solves lower · x = vector in place. The entries before `from` must be 0. */
function solve(lower: Float64Array, vector: Float64Array, from = 0): Float64Array {
  const size = vector.length;
  for (let row = from; row < size; row++) {
    let sum = at(vector, row);
    for (let column = from; column < row; column++) sum -= at(lower, row * size + column) * at(vector, column);
    vector[row] = sum / at(lower, row * size + row);
  }
  return vector;
}

function dot(a: Float64Array, b: Float64Array, from = 0): number {
  let sum = 0;
  for (let index = from; index < a.length; index++) sum += at(a, index) * at(b, index);
  return sum;
}

export class GaussianProcess {
  private readonly sharpness: number[];
  private readonly isChoice: boolean[];
  private readonly signal: number;
  private readonly noise: number;
  private readonly lower: Float64Array;
  private readonly whitened: Float64Array;

  /** `values` should have a variance near 1. */
  constructor(
    private readonly space: Space,
    private readonly points: Point[],
    private readonly values: number[],
    private readonly settings: Settings,
  ) {
    const size = points.length;
    this.isChoice = space.map(({ kind }) => kind === "choice");
    this.sharpness = space.map((_, index) => Math.exp(-2 * item(settings, index)));
    [this.signal = 1, this.noise = 0] = settings.slice(space.length).map(Math.exp);
    this.lower = new Float64Array(size * size);
    for (const [row, point] of points.entries()) {
      for (let column = 0; column <= row; column++)
        this.lower[row * size + column] = this.kernel(point, points[column] as Point);
      this.lower[row * size + row] = this.signal + this.noise + minNoise * (1 + this.signal);
    }
    factor(this.lower, size);
    this.whitened = solve(this.lower, Float64Array.from(values));
  }

  /** The most probable one, by resilient gradient steps. It lets other work in between them. */
  static async fit(space: Space, points: Point[], values: number[]): Promise<GaussianProcess> {
    const usualLength = Math.log(0.25 * Math.sqrt(space.length));
    const priors = [...space.map(() => [usualLength, 1]), [0, 2], [-9, 4]] as [mean: number, deviation: number][];
    const settings = priors.map(([mean]) => mean);
    const moves = settings.map(() => 0.3);
    let slopes = settings.map(() => 0);
    for (let step = 0; step < fitSteps && moves.some((move) => move > 0.01); step++) {
      const gradient = new GaussianProcess(space, points, values, settings).gradient();
      slopes = priors.map(([mean, deviation], index) => {
        const slope = item(gradient, index) - (item(settings, index) - mean) / deviation ** 2;
        const trend = slope * item(slopes, index);
        moves[index] = Math.min(1, item(moves, index) * (trend > 0 ? 1.2 : trend < 0 ? 0.5 : 1));
        if (trend >= 0) settings[index] = item(settings, index) + Math.sign(slope) * item(moves, index);
        return trend < 0 ? 0 : slope;
      });
      if (step % 4 === 3) await setImmediate();
    }
    return new GaussianProcess(space, points, values, settings);
  }

  /** The same, having also seen these. */
  with(points: Point[], values: number[]): GaussianProcess {
    return new GaussianProcess(this.space, [...this.points, ...points], [...this.values, ...values], this.settings);
  }

  predict(point: Point): { mean: number; deviation: number } {
    const near = new Float64Array(this.points.length);
    for (let index = 0; index < near.length; index++) near[index] = this.kernel(point, this.points[index] as Point);
    solve(this.lower, near);
    return { mean: dot(near, this.whitened), deviation: Math.sqrt(Math.max(1e-16, this.signal - dot(near, near))) };
  }

  private gap(a: Point, b: Point, dimension: number): number {
    const difference = item(a, dimension) - item(b, dimension);
    return (
      (this.isChoice[dimension] ? Number(difference !== 0) : difference * difference) * item(this.sharpness, dimension)
    );
  }

  private distance(a: Point, b: Point): number {
    let sum = 0;
    for (let dimension = 0; dimension < a.length; dimension++) sum += this.gap(a, b, dimension);
    return Math.sqrt(5 * sum);
  }

  private kernel(a: Point, b: Point): number {
    const distance = this.distance(a, b);
    return this.signal * (1 + distance + (distance * distance) / 3) * Math.exp(-distance);
  }

  /** Of the log likelihood, by each setting. */
  private gradient(): number[] {
    const { points, space } = this;
    const columns = points.map((_, index) =>
      solve(this.lower, new Float64Array(points.length).fill(1, index, index + 1), index),
    );
    const weights = columns.map((column) => dot(column, this.whitened));
    const gradient = this.settings.map(() => 0);
    const add = (index: number, amount: number): void => {
      gradient[index] = item(gradient, index) + amount;
    };
    for (const [row, a] of points.entries()) {
      for (let column = 0; column <= row; column++) {
        const b = points[column] as Point;
        const inverse = dot(columns[row] as Float64Array, columns[column] as Float64Array, row);
        const pull = (item(weights, row) * item(weights, column) - inverse) * (row === column ? 0.5 : 1);
        const distance = this.distance(a, b);
        const falloff = pull * this.signal * Math.exp(-distance);
        for (let dimension = 0; dimension < space.length; dimension++) {
          add(dimension, ((falloff * 5) / 3) * (1 + distance) * this.gap(a, b, dimension));
        }
        add(space.length, falloff * (1 + distance + (distance * distance) / 3));
        if (row === column) add(space.length + 1, pull * this.noise);
      }
    }
    return gradient;
  }
}
