import fc from "fast-check";
import { expect, test } from "vitest";
import { scale, type WorkerView } from "./scale.js";

test("from any state, a pool comes to rest with new workers, between its bounds, and never drops a busy one", () => {
  const worker = fc.record({
    isCurrent: fc.boolean(),
    isReady: fc.boolean(),
    idleSince: fc.constantFrom(0, undefined),
  });
  fc.assert(
    fc.property(
      fc.nat(3),
      fc.nat(3),
      fc.array(worker, { maxLength: 6 }),
      fc.nat(4),
      fc.integer({ min: 1, max: 8 }),
      (min, spare, given, waiting, room) => {
        const policy = { min, max: min + spare, threshold: 1, upMs: 10, downMs: 10 };
        let workers: WorkerView[] = given;
        for (let now = 0; now < 400; now += 10) {
          const isRefused = workers.length >= Math.max(room, min);
          const { grow, drop } = scale(policy, workers, {
            waiting,
            backlogSince: waiting > 0 ? 0 : undefined,
            isRefused,
            now,
          });
          expect(drop.filter((at) => workers[at]?.idleSince === undefined)).toEqual([]);
          workers = workers
            .filter((_, at) => !drop.includes(at))
            .map((own) => ({ ...own, isReady: true, idleSince: own.idleSince ?? now }));
          if (grow && !isRefused) workers.push({ isCurrent: true, isReady: false, idleSince: now });
        }
        expect(workers.every(({ isCurrent }) => isCurrent)).toBe(true);
        expect(workers.length).toBeGreaterThanOrEqual(waiting > 0 ? Math.min(policy.max, Math.max(room, min)) : min);
        expect(workers.length).toBeLessThanOrEqual(waiting > 0 ? policy.max : min);
      },
    ),
    { seed: 8, numRuns: 500 },
  );
});
