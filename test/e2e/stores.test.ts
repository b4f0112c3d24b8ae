import { existsSync, readdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import type { StoreInfo } from "../../src/sdk/index.js";
import type { Lab } from "../support/lab.js";
import { awaitFile, useLab } from "../support/use-lab.js";

const launch = (lab: Lab, cluster: string, fields: object) =>
  lab.run("launch", "-c", cluster, "--infra", "local", lab.task(fields));
const stored = (lab: Lab, ...path: string[]) => join(lab.home, "stores/default", ...path);
const stores = (lab: Lab) => lab.json<StoreInfo[]>("storage", "ls");

test("a name alone is a folder that nodes and later clusters share, and that outlives them", async () => {
  const lab = useLab();
  const file_mounts = { "/shared-folder": { name: "team" } };
  const run = `echo $SKYPILOT_NODE_RANK >/shared-folder/$SKYPILOT_NODE_RANK; ${awaitFile("/shared-folder/0")}; ${awaitFile("/shared-folder/1")}`;
  const first = await launch(lab, "a", { num_nodes: 2, file_mounts, run });
  expect(first).toMatchObject({ code: 0, stderr: expect.stringContaining("Made the store skylift://team") });
  expect(await stores(lab)).toMatchObject([
    { name: "team", url: "skylift://team", persistent: true, used_by: "cluster a" },
  ]);
  expect(await lab.run("storage", "delete", "team", "-y")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("in use by cluster a"),
  });
  await lab.ok("stop", "a", "-y");
  await lab.ok("start", "a", "-y");
  expect(await lab.ok("exec", "a", "ls /shared-folder")).toBe("0\n1\n");
  await lab.ok("down", "a", "-y");
  expect((await launch(lab, "b", { file_mounts: { data: { name: "team" } }, run: "cat data/*" })).stdout).toBe(
    "0\n1\n",
  );
  await lab.ok("down", "b", "-y");
  await lab.ok("storage", "delete", "te*", "-y");
  expect([await stores(lab), existsSync(stored(lab, "team"))]).toEqual([[], false]);
  expect(await lab.run("storage", "delete", "s3://theirs", "-y")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("deletes no other"),
  });
});

test("local sources go up by the ignore rules, a list's under their own names, and COPY never writes back", async () => {
  const lab = useLab();
  lab.write({
    "d/a": "a",
    "d/skip": "",
    "d/.skyignore": "skip",
    "d/.git/x": "",
    "d/.env": "K=1",
    note: "n",
    real: "linked",
  });
  symlinkSync("../real", lab.path("d/link"));
  const file_mounts = {
    "~/one": { name: "one", source: "d", mode: "COPY" },
    "~/two": { name: "two/sub", source: ["d", "note"], persistent: false },
  };
  const { stdout, stderr } = await launch(lab, "c", {
    file_mounts,
    run: "cat ~/one/{a,link} ~/two/{d/a,note}; echo x >~/one/new",
  });
  expect([stdout, readdirSync(stored(lab, "one")), readdirSync(stored(lab, "two/sub"))]).toEqual([
    "alinkedan",
    [".skyignore", "a", "link"],
    ["d", "note"],
  ]);
  expect(stderr).toContain("as likely secrets: .env");
  await lab.ok("down", "c", "-y");
  expect((await stores(lab)).map(({ name }) => name)).toEqual(["one"]);
  expect(existsSync(stored(lab, "two"))).toBe(false);
});

test("syncing the workdir neither writes into a mount below it nor deletes from it", async () => {
  const lab = useLab();
  lab.write({ "data/local": "", "main.py": "" });
  const task = { workdir: ".", file_mounts: { data: { name: "kept" } } };
  expect((await launch(lab, "c", { ...task, run: "ls data; echo mine >data/local" })).stdout).toBe("");
  expect((await launch(lab, "c", { workdir: ".", run: "cat data/local" })).stdout).toBe("mine\n");
  const inside = await launch(lab, "c", { file_mounts: { "data/x": "main.py" }, run: "true" });
  expect(inside.stderr).toContain("data/x lies in the mount of skylift://kept");
  // A copy at the same destination takes the mount's place.
  expect((await launch(lab, "c", { file_mounts: { data: "data" }, run: "wc -c <data/local" })).stdout).toMatch(
    /^ *0\n/,
  );
  expect([readdirSync(stored(lab, "kept")), lab.read(stored(lab, "kept/local"))]).toEqual([["local"], "mine\n"]);
});

test.each([
  [{ "/d": "oci://b/x" }, /not a bucket's URL.*AWS_ENDPOINT_URL/],
  [{ "/d": { name: "x", store: "nebius" } }, /no store nebius/],
  [{ "/d": { name: "no spaces" } }, /does not name a bucket/],
  [{ "/d": { name: "x/../y" } }, /cannot be addressed/],
  [{ "/d": { name: "x", source: "missing" } }, /missing does not exist/],
  [{ "/d": { name: "x" }, "/d/e": "s3://b" }, /Another destination lies in this mount/],
  [{ "~": { name: "x" } }, /would hide the folder/],
  [{ "/d": "r2://b" }, /no credentials for R2/],
])("%j is refused before a cluster is made", async (file_mounts, message) => {
  const lab = useLab();
  expect(await launch(lab, "c", { file_mounts, run: "true" })).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(message),
  });
  expect(await lab.clusters()).toEqual([]);
});

test("COPY of a store that does not exist fails the job, makes nothing, and leaves the cluster usable", async () => {
  const lab = useLab();
  const failed = await launch(lab, "c", { file_mounts: { "~/d": { name: "typo", mode: "COPY" } }, run: "true" });
  expect(failed).toMatchObject({ code: 100, stderr: expect.stringContaining("no store skylift://typo to copy from") });
  expect([await stores(lab), await lab.ok("exec", "c", "echo fine")]).toEqual([[], "fine\n"]);
});
