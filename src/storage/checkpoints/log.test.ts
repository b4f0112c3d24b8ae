import fc from "fast-check";
import { expect, test } from "vitest";
import { memoryObjects } from "../../../test/support/memory-objects.js";
import type { CheckpointEntry, NodeEntry } from "../../protocol/storage.js";
import { CheckpointLog, commitName } from "./log.js";
import { filesOf, isTree, seal, unseal } from "./manifest.js";
import { merge } from "./merge.js";

const file = (path: string, content: string, object = content): CheckpointEntry => ({
  path,
  kind: "file",
  size: 1,
  mode: 0o644,
  sha256: content,
  object,
});

test("however attempts overlap or die, the newest checkpoint is whole, and descends from every acknowledged one", async () => {
  const writers = fc.array(fc.record({ sameJob: fc.boolean(), calls: fc.integer({ min: 1, max: 60 }) }), {
    minLength: 2,
    maxLength: 4,
  });
  await fc.assert(
    fc.asyncProperty(fc.scheduler(), writers, async (scheduler, plans) => {
      const objects = new Map<string, string>();
      const acknowledged: string[] = [];
      const run = async (
        { sameJob, calls }: (typeof plans)[number],
        index: number,
        started: () => void,
      ): Promise<void> => {
        let left = calls;
        const store = memoryObjects(objects, () =>
          left-- > 0 ? scheduler.schedule(Promise.resolve()) : Promise.reject(new Error("died")),
        );
        const log = new CheckpointLog(store);
        const turn = await log
          .claim(sameJob ? { writer: "job", attempt: index + 1 } : { writer: `other${index}`, attempt: 1 })
          .finally(started);
        const names = await log.committed();
        // Each checkpoint keeps its forebears' files, and so tells its whole history.
        let entries = names.length === 0 ? [] : (await log.manifest(names.at(-1) ?? ""))?.entries;
        if (!entries) return;
        await log.settle(turn, names);
        for (let number = 1; ; number++) {
          const object = `${commitName(turn, number)}.0`;
          await store.putText(`objects/${object}`, "x");
          entries = [...entries, file(object, object)];
          const prune = await log.commit(turn, number, { committed_at: "", entries });
          acknowledged.push(object);
          await prune(2, []);
        }
      };
      const runs: Promise<unknown>[] = [];
      const startAll = async (): Promise<void> => {
        for (const [index, plan] of plans.entries()) {
          await new Promise<void>((started) =>
            runs.push(run(plan, index, started).catch(({ message }) => expect(message).toMatch(/died|taken over/))),
          );
          for (let pause = 0; pause < plan.calls % 17; pause++) await scheduler.schedule(Promise.resolve());
        }
        await Promise.all(runs);
      };
      await scheduler.waitFor(startAll());
      const log = new CheckpointLog(memoryObjects(objects));
      const newest = filesOf((await log.manifest((await log.committed()).at(-1) ?? ""))?.entries ?? []).map(
        ({ object }) => object,
      );
      expect(newest).toEqual(expect.arrayContaining(acknowledged));
      expect(newest.filter((object) => !objects.has(`objects/${object}`))).toEqual([]);
    }),
    { seed: 3, numRuns: 1500 },
  );
});

test("an attempt that wakes late cannot take the store back from its successor", async () => {
  const log = new CheckpointLog(memoryObjects(new Map()));
  const turn = await log.claim({ writer: "job", attempt: 2 });
  await expect(log.claim({ writer: "job", attempt: 1 })).rejects.toThrow(/taken over/);
  await log.settle(turn, []);
  await log.commit(turn, 1, { committed_at: "", entries: [] });
  expect(await log.committed()).toEqual(["00000001.000002.job.00000001.json"]);
});

test("a manifest of version 1 opens, a changed one does not, and a newer one is refused", () => {
  const stored =
    '{"version":1,"sha256":"015abd7f5cc57a2dd94b7590f04ad8084273905ee33ec5cebeae62276a97f862","content":{"a":1}}';
  expect([seal({ a: 1 }), unseal(stored), unseal(stored.replace(":1}", ":2}")), unseal("null")]).toEqual([
    stored,
    { a: 1 },
    undefined,
    undefined,
  ]);
  expect(() => unseal(stored.replace('"version":1', '"version":2'))).toThrow(/newer Skylift/);
});

test("no manifest leads out of its folder", () => {
  const link: CheckpointEntry = { path: "l", kind: "link", target: "/" };
  const bad = [
    [file("../x", "a")],
    [file("/x", "a")],
    [link, file("l/x", "a")],
    [file("x", "a", "../y")],
    [link, file("l", "a")],
  ];
  expect(bad.map(isTree)).toEqual(bad.map(() => false));
});

test("any nodes' folders merge into a tree that has each path's latest change", () => {
  const leaves = fc.array(
    fc.tuple(
      fc.array(fc.constantFrom("a", "b", "a.b"), { minLength: 1, maxLength: 3 }),
      fc.nat(2),
      fc.constantFrom("x", "y"),
    ),
  );
  const folder = leaves.map((all) => {
    const entries = new Map<string, NodeEntry>();
    for (const [names, since, content] of all) {
      const paths = names.map((_, depth) => names.slice(0, depth + 1).join("/"));
      const leaf = paths.pop() ?? "";
      if (entries.has(leaf) || paths.some((path) => entries.get(path)?.kind === "file")) continue;
      for (const path of paths) entries.set(path, { path, kind: "folder", since: 0 });
      entries.set(leaf, { ...file(leaf, content), since });
    }
    return [...entries.values()];
  });
  fc.assert(
    fc.property(fc.array(folder, { minLength: 1, maxLength: 3 }), (nodes) => {
      const { entries } = merge(nodes);
      expect(isTree(entries)).toBe(true);
      for (const { path } of nodes.flat().filter(({ since }) => since > 0))
        expect(entries.map((entry) => entry.path)).toContain(path);
      for (const { path, sha256 } of filesOf(entries)) {
        const [latest] = nodes
          .flat()
          .filter((entry) => entry.path === path)
          .sort((a, b) => b.since - a.since);
        expect(latest).toMatchObject({ sha256 });
      }
    }),
    { seed: 4, numRuns: 300 },
  );
});
