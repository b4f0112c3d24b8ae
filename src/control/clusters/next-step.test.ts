import fc from "fast-check";
import { expect, test } from "vitest";
import { clusterStatuses } from "../../protocol/status.js";
import { nextStep } from "./next-step.js";

test("a cluster is never shut down under a job, and never stopped early", () => {
  const autostop = fc.record({
    idle_minutes: fc.nat(3),
    down: fc.boolean(),
    wait_for: fc.constantFrom("jobs", "jobs_and_ssh", "none"),
  });
  const cluster = fc.record({
    goal: fc.constantFrom("up", "stopped", "down", "forgotten"),
    status: fc.constantFrom(...clusterStatuses),
    autostop: fc.option(autostop),
    idleSince: fc.nat(100_000),
  });
  fc.assert(
    fc.property(cluster, fc.nat(1), fc.nat(400_000), (record, jobs, now) => {
      const step = nextStep(record, jobs, now);
      const dueAt = record.idleSince + (record.autostop?.idle_minutes ?? Number.POSITIVE_INFINITY) * 60_000;
      const mayIdle =
        record.goal === "up" && record.status === "UP" && (jobs === 0 || record.autostop?.wait_for === "none");
      expect(step.action === "autostop").toBe(mayIdle && now >= dueAt);
      if (step.action === "shut_down") expect([jobs, record.goal === "up"]).toEqual([0, false]);
      if (record.goal === "down") expect(step.action).toBe(jobs > 0 ? "cancel_jobs" : "shut_down");
      if (step.action === "wait" && mayIdle && record.autostop) expect(step.untilMs).toBe(dueAt);
    }),
    { seed: 12, numRuns: 1000 },
  );
});
