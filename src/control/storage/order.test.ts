import { expect, test } from "vitest";
import type { Store } from "../../state/store.js";
import { writtenMounts } from "../../task/buckets.js";
import { parseTaskFile, type Task } from "../../task/parse.js";
import { permits } from "./grants.js";
import { resolveStorage, type StorageRequest } from "./order.js";

function resolve(fields: object, provider: StorageRequest["provider"]) {
  const task = parseTaskFile(fields).tasks[0] as Task;
  const store = { stores: async () => [{ name: "old", url: "gs://old" }] } as unknown as Store;
  return resolveStorage(
    { store, installation: "abc" },
    {
      caller: { owner: "me", workspace: "default" },
      mounts: writtenMounts(task),
      checkpoint: task.fields.checkpoint,
      env: {
        AWS_ACCESS_KEY_ID: "id",
        AWS_SECRET_ACCESS_KEY: "key",
        AZURE_STORAGE_KEY: "unneeded",
        STORAGE_EMULATOR_HOST: "h",
      },
      provider,
      jobKey: "c-1/2",
      storeOfJob: async () => "",
    },
  );
}

test("the default store is the built-in one, except on a cloud that has its own", async () => {
  const fields = { checkpoint: true, file_mounts: { "/a": { name: "new/sub" }, "/b": { name: "old" } } };
  expect(await resolve(fields, {})).toMatchObject({
    buckets: [{ url: "skylift://new/sub" }, { url: "gs://old" }],
    checkpoint: { store: "skylift://checkpoints/c-1/2" },
  });
  const onCloud = await resolve(fields, { objectStore: "s3" });
  expect(onCloud).toMatchObject({
    buckets: [{ url: "s3://new/sub" }, { url: "gs://old" }],
    checkpoint: { store: "s3://skylift-abc/checkpoints/c-1/2", isNamed: true },
  });
  expect(Object.keys(onCloud.remotes ?? {})).toEqual(["s3://new", "gs://old", "s3://skylift-abc"]);
  expect(JSON.stringify(onCloud)).not.toContain("unneeded");
});

test("a grant covers its own path and what is below, and nothing that only starts alike", () => {
  const grants = [
    { url: "skylift://a/b", writable: false },
    { url: "s3://c", writable: true },
  ];
  const asked = [
    ["a/b/x", false],
    ["a/b", false],
    ["a/b/x", true],
    ["a/bc", false],
    ["a", false],
    ["c", false],
  ] as const;
  expect(asked.map(([path, changes]) => permits(grants, path, changes))).toEqual([
    true,
    true,
    false,
    false,
    false,
    false,
  ]);
});
