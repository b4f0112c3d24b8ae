import { type Search, suggest } from "../../src/search/index.js";
import { type Observation, type Params, type Space, toPoint } from "../../src/search/space.js";

export interface Objective {
  space: Space;
  /** How far above the minimum. */
  regret(params: Params): number;
}

const range = (name: string, low: number, high: number) => ({ name, kind: "float", low, high }) as const;

const hartmann = {
  depths: [1, 1.2, 3, 3.2],
  widths: [
    [10, 3, 17, 3.5, 1.7, 8],
    [0.05, 10, 17, 0.1, 8, 14],
    [3, 3.5, 1.7, 10, 17, 8],
    [17, 8, 0.05, 10, 0.1, 14],
  ],
  centres: [
    [1312, 1696, 5569, 124, 8283, 5886],
    [2329, 4135, 8307, 3736, 1004, 9991],
    [2348, 1451, 3522, 2883, 3047, 6650],
    [4047, 8828, 8732, 5743, 1091, 381],
  ],
};

export const objectives: Record<string, Objective> = {
  Branin: {
    space: [range("x", -5, 10), range("y", 0, 15)],
    regret(params) {
      const { x, y } = params as { x: number; y: number };
      const { PI } = Math;
      return (
        (y - (5.1 * x * x) / (4 * PI * PI) + (5 * x) / PI - 6) ** 2 +
        10 * (1 - 1 / (8 * PI)) * Math.cos(x) +
        10 -
        5 / (4 * PI)
      );
    },
  },
  "Hartmann-6": {
    space: [0, 1, 2, 3, 4, 5].map((at) => range(`x${at}`, 0, 1)),
    regret: (params) =>
      hartmann.depths.reduce((sum, depth, well) => {
        const gaps = hartmann.widths[well]?.map(
          (width, at) => width * (Number(params[`x${at}`]) - (hartmann.centres[well]?.[at] ?? 0) / 1e4) ** 2,
        );
        return sum - depth * Math.exp(-(gaps ?? []).reduce((a, b) => a + b));
      }, 3.322368012),
  },
  // Like a training run's: the best rate depends on the optimiser, and the best dropout on the depth.
  Mixed: {
    space: [
      { name: "rate", kind: "log", low: 1e-5, high: 1 },
      range("drop", 0, 0.8),
      { name: "layers", kind: "int", low: 1, high: 8 },
      { name: "optimiser", kind: "choice", choices: ["adam", "sgd", "rmsprop"] },
    ],
    regret(params) {
      const { rate, drop, layers, optimiser } = params as {
        rate: number;
        drop: number;
        layers: number;
        optimiser: "adam";
      };
      const [bestRate = 0, penalty = 0] = { adam: [-3, 0], sgd: [-1, 0.3], rmsprop: [-3.5, 0.15] }[optimiser];
      return (
        penalty +
        Math.log1p((Math.log10(rate) - bestRate) ** 2) +
        3 * (drop - 0.05 * layers) ** 2 +
        0.04 * (layers - 5) ** 2
      );
    },
  },
};

/** The least regret of a sweep that runs one trial at a time. */
export async function regretOf(
  { space, regret }: Objective,
  method: Search["method"],
  seed: number,
  trials: number,
): Promise<number> {
  const history: Observation[] = [];
  for (let number = 0; number < trials; number++) {
    const params = await suggest({ method, space, seed }, number, history);
    history.push({ point: toPoint(space, params), loss: regret(params) });
  }
  return Math.min(...history.map(({ loss }) => Number(loss)));
}
