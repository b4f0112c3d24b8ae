// The tree-structured Parzen estimator: draw near the best trials, and keep what is least like the others.
import {
  isTried,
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

const goodShare = 0.15;
const maxGood = 25;
const maxOthers = 300;
const candidates = 32;

/** A mixture with a kernel on each point, and one flat over the whole space. */
class Parzen {
  private readonly widths: number[];
  /** How much of each kernel lies inside the space. */
  private readonly masses: number[];
  private readonly weights: number[];
  private readonly flatWeight: number;
  /** The chance that a kernel draws its choice anew. */
  private readonly straying: number;

  constructor(
    private readonly space: Space,
    private readonly points: Point[],
    weights: number[],
    minWidth: number,
  ) {
    const count = points.length;
    this.flatWeight = 1 / (count + 1);
    this.straying = Math.max(0.6, this.flatWeight);
    const total = weights.reduce((sum, weight) => sum + weight, 0);
    this.weights = weights.map((weight) => (weight / total) * (1 - this.flatWeight));
    this.widths = space.map((dimension, at) => {
      const mean = points.reduce((sum, point) => sum + (point[at] ?? 0), 0) / count;
      const spread = Math.sqrt(points.reduce((sum, point) => sum + ((point[at] ?? 0) - mean) ** 2, 0) / count) || 0;
      return Math.max(minWidth, 0.5 / sizeOf(dimension), 0.5 * spread * count ** -0.2);
    });
    this.masses = points.map((point) =>
      space.reduce((mass, { kind }, at) => {
        const [centre = 0, width = 1] = [point[at], this.widths[at]];
        return kind === "choice" ? mass : mass * (normalBelow((1 - centre) / width) - normalBelow(-centre / width));
      }, 1),
    );
  }

  draw(random: Random): Point {
    let left = random();
    const centre = this.points.find((_, index) => {
      left -= this.weights[index] ?? 0;
      return left < 0;
    });
    const anywhere = randomPoint(this.space, random);
    return this.space.map((dimension, at) => {
      if (!centre || (dimension.kind === "choice" && random() < this.straying)) return anywhere[at] ?? 0;
      if (dimension.kind === "choice") return centre[at] ?? 0;
      for (;;) {
        const place = (centre[at] ?? 0) + (this.widths[at] ?? 0) * normal(random);
        if (place >= 0 && place <= 1) return snap(dimension, place);
      }
    });
  }

  /** Relative to the flat one's. */
  density(point: Point): number {
    return this.points.reduce((sum, centre, index) => {
      const kernel = this.space.reduce((product, dimension, at) => {
        const [gap, width] = [(point[at] ?? 0) - (centre[at] ?? 0), this.widths[at] ?? 1];
        if (dimension.kind !== "choice") return (product * normalDensity(gap / width)) / width;
        return product * (this.straying + (gap === 0 ? (1 - this.straying) * sizeOf(dimension) : 0));
      }, 1);
      return sum + ((this.weights[index] ?? 0) * kernel) / (this.masses[index] ?? 1);
    }, this.flatWeight);
  }
}

/** Trials that failed or still run count among the others, which keeps parallel ones apart. */
export function tpePoint(space: Space, history: readonly Observation[], random: Random): Point {
  const ranked = history.filter(({ loss }) => typeof loss === "number").sort((a, b) => Number(a.loss) - Number(b.loss));
  const best = ranked.slice(0, Math.min(maxGood, Math.ceil(goodShare * ranked.length)));
  const others = history.filter((trial) => !best.includes(trial)).slice(-maxOthers);
  // Wide at first, then ever finer.
  const minWidth = Math.max(0.005, (0.8 * Math.sqrt(space.length)) / ranked.length);
  const pointsOf = (trials: Observation[]): Point[] => trials.map(({ point }) => point);
  const good = new Parzen(
    space,
    pointsOf(best),
    best.map((_, rank) => 1 / (rank + 1) ** 1.5),
    minWidth,
  );
  const bad = new Parzen(
    space,
    pointsOf(others),
    others.map(() => 1),
    0.7 * minWidth,
  );
  const scored = Array.from({ length: candidates }, () => good.draw(random))
    .filter((point) => !isTried(history, point))
    .map((point) => ({ point, score: good.density(point) / bad.density(point) }));
  return scored.sort((a, b) => b.score - a.score)[0]?.point ?? randomPoint(space, random);
}
