/**
 * Successive halving that never waits for a rung to fill. The rungs are at `minSteps`, and at each `factor` times
 * the one before. A trial goes on past a rung only while it is among the best 1 in `factor` that have reached it.
 */
export interface Halving {
  minSteps: number;
  factor: number;
}

/** A trial's loss at each rung that it has reached: the first one that it reported at or after the rung's step. */
export function rungsOf(
  { minSteps, factor }: Halving,
  curve: Iterable<{ step: number; loss: number }>,
  earlier: number[] = [],
): number[] {
  const rungs = [...earlier];
  for (const { step, loss } of curve) {
    while (step >= minSteps * factor ** rungs.length) rungs.push(Number.isFinite(loss) ? loss : Number.MAX_VALUE);
  }
  return rungs;
}

/** Whether a trial that has just reached its last rung should stop there. `others` are the other trials' rungs. */
export function shouldStop(
  { factor }: Halving,
  own: readonly number[],
  others: readonly (readonly number[])[],
): boolean {
  const [rung, loss = 0] = [own.length - 1, own.at(-1)];
  const rivals = others.flatMap((rungs) => rungs[rung] ?? []);
  return rivals.filter((other) => other < loss).length >= Math.ceil((rivals.length + 1) / factor);
}
