import fc from "fast-check";
import { expect, test } from "vitest";
import type { JobReport } from "../../protocol/agent.js";
import { decide, judge, type Part } from "./verdict.js";

const part = (node: number, report?: Partial<JobReport>): Part => ({
  node,
  name: `node ${node}`,
  report: report && { job: 1, phase: "done", ranks: [], port: 1000 + node, ...report },
});
const ended = (node: number, code: number, at: number, stopped = false): Part =>
  part(node, { interrupted: stopped, ranks: [{ rank: node, startedAt: 0, exit: { code, at, stopped } }] });

test("run is released only once every node is set up, with each node's port", () => {
  const decision = (...phases: (JobReport["phase"] | undefined)[]) =>
    decide({ parts: phases.map((phase, node) => part(node, phase && { phase })), cancelledAt: null }, [1, 0]);
  expect([decision("ready", "setup"), decision("ready", undefined), decision("run", "run")]).toEqual(
    Array(3).fill({ action: "wait" }),
  );
  // The second is after a crash between two nodes' releases.
  expect([decision("ready", "ready"), decision("run", "ready")]).toEqual(
    Array(2).fill({ action: "release", ports: [1001, 1000] }),
  );
});

test("a cancel that comes after the end changes nothing, and a script that exits 0 when cancelled is still cancelled", () => {
  expect(judge({ parts: [ended(0, 0, 5)], cancelledAt: 9 }).status).toBe("SUCCEEDED");
  expect(judge({ parts: [ended(0, 1, 5)], cancelledAt: 9 }).status).toBe("FAILED");
  expect(judge({ parts: [ended(0, 0, 10, true)], cancelledAt: 9 }).status).toBe("CANCELLED");
});

test("a node lost after its rank succeeded does not fail the job", () => {
  const lost = { at: 9, reason: "silence" };
  expect(judge({ parts: [{ ...ended(0, 0, 5), lost }], cancelledAt: null }).status).toBe("SUCCEEDED");
  expect(judge({ parts: [{ ...part(0, { phase: "run" }), lost }], cancelledAt: null }).status).toBe("FAILED_DRIVER");
});

test("the blame goes to the earliest rank that failed by itself", () => {
  const exit = fc.record({ code: fc.constantFrom(0, 1, 3, 137), at: fc.nat(1000), stopped: fc.boolean() });
  fc.assert(
    fc.property(fc.uniqueArray(exit, { minLength: 2, selector: ({ at }) => at }), (exits) => {
      const view = {
        parts: exits.map(({ code, at, stopped }, node) => ended(node, code, at, stopped)),
        cancelledAt: null,
      };
      const [first] = exits.filter(({ code, stopped }) => code !== 0 && !stopped).sort((a, b) => a.at - b.at);
      const { status, outcome } = judge(view);
      expect(decide(view, [0])).toEqual({ action: "end", kill: status !== "SUCCEEDED" });
      expect(status === "SUCCEEDED").toBe(exits.every(({ code, stopped }) => code === 0 && !stopped));
      if (first) {
        expect([status, outcome.exitCode, outcome.culprit]).toEqual([
          "FAILED",
          first.code,
          `run-${exits.indexOf(first)}`,
        ]);
      }
    }),
    { seed: 11, numRuns: 500 },
  );
});
