import fc from "fast-check";
import { expect, test } from "vitest";
import { readRoles, resourcesFor, rolesByNode } from "./roles.js";

test("roles come in one order, whatever the file's, and those with no nodes are left out", () => {
  const count = fc.option(fc.record({ count: fc.nat(4) }), { nil: undefined });
  fc.assert(
    fc.property(count, count, count, (ps, evaluator, worker) => {
      const names = rolesByNode(0, readRoles({ evaluator, ps, worker, chief: null })).map((role) => role?.name);
      const repeat = (name: string, role?: { count: number }) => Array(role?.count ?? 0).fill(name);
      expect(names).toEqual([
        "chief",
        ...repeat("worker", worker),
        ...repeat("ps", ps),
        ...repeat("evaluator", evaluator),
      ]);
    }),
    { seed: 1 },
  );
});

test("parameter servers and TensorBoard get none of the task's GPUs, and keep the rest of its resources", () => {
  const task = { infra: {}, accelerator: { name: "A100", count: 2 }, cpus: { amount: 4, orMore: false } };
  const roles = readRoles({ worker: null, ps: null, evaluator: null, tensorboard: null }) ?? [];
  expect(roles.flatMap((role) => resourcesFor(role, task)).map((own) => [own.accelerator?.count, own.cpus])).toEqual(
    [2, undefined, 2, undefined].map((gpus) => [gpus, task.cpus]),
  );
});
