import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import type { StoreInfo } from "../../src/sdk/index.js";
import { agentPid, type Lab, processesWith } from "../support/lab.js";
import { StoreProxy } from "../support/proxy.js";
import { lendRclone, StoreRig, s3Keys } from "../support/stores.js";
import { awaitFile, useLab } from "../support/use-lab.js";

let rig: StoreRig;
beforeAll(async () => {
  rig = new StoreRig();
  await rig.start();
  await rig.makeBucket("bkt");
});
afterAll(() => rig?.stop());

async function useStores(): Promise<{ lab: Lab; proxy: StoreProxy }> {
  const proxy = new StoreProxy(rig.env.AWS_ENDPOINT_URL ?? "");
  const endpoint = await proxy.start();
  onTestFinished(() => proxy.stop());
  const lab = useLab({ env: { ...rig.env, AWS_ENDPOINT_URL: endpoint } });
  await lendRclone(lab);
  lab.write({
    "../user/.cloudflare/r2.credentials": `[r2]\naws_access_key_id = a\naws_secret_access_key = b\nendpoint_url = ${endpoint}\n`,
    "../user/.ibm/credentials.yaml": `access_key_id: a\nsecret_access_key: b\nendpoint_url: ${endpoint}\n`,
  });
  return { lab, proxy };
}

const start = (lab: Lab, cluster: string, fields: object, env?: Record<string, string>) =>
  lab.start(["launch", "-c", cluster, "--infra", "local", lab.task(fields)], { env });
const launch = (...args: Parameters<typeof start>) => start(...args).done;
/** By the vendor's own client. */
const objectsAt = async (prefix: string): Promise<Record<string, number>> =>
  JSON.parse(
    await rig.vendor(
      `print(json.dumps({o["Key"][${prefix.length}:]: o["Size"] for o in s3.list_objects_v2(Bucket="bkt", Prefix="${prefix}").get("Contents", [])}))`,
    ),
  );
const isWrite = ({ method }: { method?: string }): boolean => method === "PUT" || method === "POST";
const mountOf = (lab: Lab) => processesWith("rclone", " mount ", lab.home);

test.each(["s3", "gcs", "azure", "r2", "ibm"])(
  "a named %s bucket is made, filled, mounted, copied and deleted",
  async (store) => {
    const { lab } = await useStores();
    const name = `made-${store}`;
    lab.write({ "up/a b": "1", "up/sub/é名?#%": "2", "up/ta\tb": "3" });
    const made = await launch(lab, "a", {
      file_mounts: { "/m": { name, store, source: "up" } },
      run: "cat /m/a* /m/sub/* /m/t*; echo 4 >/m/new",
    });
    expect(made).toMatchObject({ code: 0, stdout: "123" });
    const copied = await launch(lab, "b", {
      file_mounts: { "~/c": { name, mode: "COPY" } },
      checkpoint: { store: `${name}/ck` },
      run: "cd ~/c; cat a* sub/* t* new | tee $SKYLIFT_CHECKPOINT_DIR/w",
    });
    expect(copied).toMatchObject({ code: 0, stdout: "1234\n" });
    const [{ url = "" } = {}] = await lab.json<StoreInfo[]>("storage", "ls");
    expect(
      (
        await launch(lab, "b", {
          checkpoint: { store: `${url}/ck`, keep: 1 },
          run: "cd $SKYLIFT_CHECKPOINT_DIR; cat w; echo 5 >w",
        })
      ).stdout,
    ).toBe("1234\n");
    expect(await lab.json("storage", "ls", `${url}/ck/objects`)).toMatchObject([{ size: 2 }]);
    await lab.ok("down", "a", "b", "-y");
    expect(mountOf(lab)).toEqual([]);
    expect(await lab.json("storage", "ls", `${url}/new`)).toMatchObject([{ size: 2 }]);
    await lab.ok("storage", "delete", name, "-y");
    expect((await lab.run("storage", "ls", url)).code).toBe(1);
  },
);

test("only a bucket that Skylift made is ever deleted", async () => {
  const { lab } = await useStores();
  const names = ["bkt", "scratch", "reborn"];
  const file_mounts = Object.fromEntries(names.map((name) => [`~/${name}`, { name, store: "s3", persistent: false }]));
  await launch(lab, "c", { file_mounts, run: "echo 1 >~/bkt/mine; echo 1 >~/scratch/x; sleep 1" });
  expect(lab.filesHolding(s3Keys.AWS_SECRET_ACCESS_KEY)).toEqual([]);
  await rig.vendor('s3.delete_bucket(Bucket="reborn"); s3.create_bucket(Bucket="reborn")');
  await lab.ok("down", "c", "-y");
  const buckets = await rig.vendor('print([b["Name"] for b in s3.list_buckets()["Buckets"]])');
  expect(names.map((name) => buckets.includes(`'${name}'`))).toEqual([true, false, true]);
  expect(await objectsAt("mine")).toEqual({ "": 2 });
  expect(await lab.run("storage", "delete", "bkt", "-y")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("deletes no other"),
  });
});

test("a file closed on one node opens whole on another, when new and when replaced", async () => {
  const { lab } = await useStores();
  // The nodes signal each other outside the mount, the moment that the file is closed.
  const run = `set -e; for round in 1 2 3; do
      if [ $SKYPILOT_NODE_RANK = 0 ]; then
        head -c $((round * 7000000)) /dev/urandom >local; md5sum <local >${lab.path("sum")}
        ${awaitFile(lab.path("looked")).replace("looked'", "looked'$round")}; cp local /m/w; touch ${lab.path("closed")}$round
        ${awaitFile(lab.path("read")).replace("read'", "read'$round")}
      else
        ls -l /m >/dev/null; touch ${lab.path("looked")}$round; until [ -e ${lab.path("closed")}$round ]; do :; done
        md5sum </m/w | cmp - ${lab.path("sum")}; touch ${lab.path("read")}$round
      fi
    done`;
  expect(
    await launch(lab, "c", { num_nodes: 2, file_mounts: { "/m": { source: "s3://bkt/shared" } }, run }),
  ).toMatchObject({ code: 0, stdout: "" });
});

test.each(["MOUNT", "MOUNT_CACHED"])(
  "with %s, a job succeeds only once its writes, appends and renames are in the bucket",
  async (mode) => {
    const { lab, proxy } = await useStores();
    proxy.delayMs = (incoming) => (isWrite(incoming) ? 400 : 0);
    const run =
      "set -e; cd /m; head -c 30000000 /dev/zero >w.tmp; mv w.tmp w; echo 1 >log; echo 2 >>log; mkdir d; echo 3 >d/x; touch empty";
    expect((await launch(lab, "c", { file_mounts: { "/m": { source: `s3://bkt/${mode}/`, mode } }, run })).code).toBe(
      0,
    );
    expect(await objectsAt(`${mode}/`)).toEqual({ w: 30_000_000, log: 4, "d/x": 2, empty: 0 });
  },
);

test("cancel and down wait for cached writes, and start brings the mount back", async () => {
  const { lab } = await useStores();
  const mount = { source: "s3://bkt/cached", mode: "MOUNT_CACHED", config: { mount_cached: { vfs_write_back: "1h" } } };
  const client = start(lab, "c", { file_mounts: { "~/m": mount }, run: "echo 1 >~/m/a; echo closed; sleep 1000" });
  await expect.poll(client.stdout).toBe("closed\n");
  expect(await objectsAt("cached/")).toEqual({});
  await lab.ok("cancel", "c", "1", "-y");
  expect(await objectsAt("cached/")).toEqual({ a: 2 });
  await lab.ok("stop", "c", "-y");
  expect(mountOf(lab)).toEqual([]);
  await lab.ok("start", "c", "-y");
  expect(await lab.ok("shell", "c", "cat ~/m/a; echo 22 >~/m/b")).toBe("1\n");
  await lab.ok("down", "c", "-y");
  expect(await objectsAt("cached/")).toEqual({ a: 2, b: 3 });
  expect(readFileSync("/proc/mounts", "utf8")).not.toContain(lab.home);
});

test("when credentials expire, the job fails, the node keeps the file, and new credentials upload it", async () => {
  const { lab, proxy } = await useStores();
  proxy.refuse = (incoming) =>
    isWrite(incoming) && !incoming.headers.authorization?.includes("renewed") ? "ExpiredToken" : undefined;
  const file_mounts = { "/m": { source: "s3://bkt/expiry", mode: "MOUNT_CACHED" } };
  const failed = await launch(lab, "c", { file_mounts, run: "echo 1 >/m/a" });
  expect(failed).toMatchObject({
    code: 100,
    stderr: expect.stringMatching(/not all that was written reached s3:\/\/bkt\/expiry at \/m.*have expired/),
  });
  expect(await lab.run("down", "c", "-y")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("1 file not yet uploaded to s3://bkt/expiry"),
  });
  expect((await launch(lab, "c", { file_mounts, run: "true" }, { AWS_ACCESS_KEY_ID: "renewed" })).code).toBe(0);
  expect(await objectsAt("expiry/")).toEqual({ a: 2 });
  await lab.ok("down", "c", "-y");
});

test("a write that MOUNT loses fails the job with the cause, even if the script overlooks it", async () => {
  const { lab, proxy } = await useStores();
  const fails = async (run: string) =>
    (await launch(lab, "c", { file_mounts: { "/m": { source: "s3://bkt/lost" } }, run: `${run}; true` })).stderr;
  expect(await fails("{ /bin/echo 1; /bin/echo 2; } >/m/shared")).toMatch(
    /FAILED.*not all of shared reached.*MOUNT_CACHED/,
  );
  proxy.refuse = (incoming) => (isWrite(incoming) ? "AccessDenied" : undefined);
  expect(await fails("echo 1 >/m/denied")).toMatch(/FAILED.*not all of denied reached.*access was denied/);
  expect(await fails("cat /m/shared")).toContain("SUCCEEDED");
});

test("a mount outlives its agent; a killed one fails the job by name, and is made again for the next", async () => {
  const { lab } = await useStores();
  const run = `echo up; ${awaitFile(lab.path("go"))}; echo 1 >/m/a; echo wrote; sleep 1000`;
  const client = start(lab, "c", { file_mounts: { "/m": { source: "s3://bkt/dead" } }, run });
  await expect.poll(client.stdout).toBe("up\n");
  process.kill(agentPid((await lab.clusters())[0]?.nodes[0]?.home), "SIGKILL");
  lab.write({ go: "" });
  await expect.poll(client.stdout).toBe("up\nwrote\n");
  const [mount] = mountOf(lab);
  expect(mount?.command).not.toContain(s3Keys.AWS_SECRET_ACCESS_KEY);
  // It has its own store's keys and no other's.
  expect(readFileSync(`/proc/${mount?.pid}/environ`, "utf8")).not.toContain("AccountKey");
  process.kill(mount?.pid ?? Number.NaN, "SIGKILL");
  expect(await client.done).toMatchObject({
    code: 100,
    stderr: expect.stringContaining("the mount of s3://bkt/dead at /m died"),
  });
  expect(await lab.ok("exec", "c", "cat /m/a; env | grep -c -e secret-marker -e RCLONE_ || true")).toBe("1\n0\n");
});

test("read-only and public mounts refuse writes, and a missing bucket or a lone object is explained", async () => {
  const { lab, proxy } = await useStores();
  await rig.vendor('s3.put_object(Bucket="bkt", Key="ro/a", Body=b"1", ACL="public-read")');
  const run = "cat /m/a; echo 2 >/m/b";
  const refused = { code: 100, stdout: expect.stringMatching(/^1.*Read-only file system/) };
  expect(
    await launch(lab, "c", {
      file_mounts: { "/m": { source: "s3://bkt/ro", config: { mount: { read_only: true } } } },
      run,
    }),
  ).toMatchObject(refused);
  expect((await launch(lab, "c", { file_mounts: { "/m": { source: "s3://nowhere" } }, run })).stderr).toContain(
    "no such bucket",
  );
  expect((await launch(lab, "c", { file_mounts: { "/m": { source: "s3://bkt/ro/a" } }, run })).stderr).toContain(
    "is one object",
  );
  expect(await lab.ok("exec", "c", "cat /m/a")).toBe("1");
  proxy.refuse = ({ headers }) => (headers.authorization ? "AccessDenied" : undefined);
  expect(await launch(lab, "d", { file_mounts: { "/m": { source: "s3://bkt/ro" } }, run })).toMatchObject({
    ...refused,
    stderr: expect.stringContaining("read without credentials"),
  });
});

test("COPY fetches each content once for the machine, follows the bucket, and no job's change leaks to another", async () => {
  const { lab, proxy } = await useStores();
  await rig.vendor(`
for n in range(1100): s3.put_object(Bucket="bkt", Key=f"set/{n % 2}/{n}", Body=str(n).encode())
s3.put_object(Bucket="bkt", Key="twin/seven", Body=b"7")`);
  const downloads = (): number => proxy.requests.splice(0).filter((line) => /^GET \/bkt\/./.test(line)).length;
  const copy = async (cluster: string, run: string, source = "s3://bkt/set") =>
    (await launch(lab, cluster, { file_mounts: { "/d": source }, run })).stdout;
  expect([await copy("a", "find /d -type f | wc -l"), downloads()]).toEqual(["1100\n", 1100]);
  expect([
    await copy("a", "true"),
    await copy("b", "printf X 1<>/d/1/1"),
    await copy("c", "cat /d", "s3://bkt/twin/seven"),
    downloads(),
  ]).toEqual(["", "", "7", 0]);
  expect(await lab.ok("exec", "a", "cat /d/1/1; printf Y 1<>/d/1/3; echo own >/d/own")).toBe("1");
  await rig.vendor(
    's3.delete_object(Bucket="bkt", Key="set/0/0"); s3.put_object(Bucket="bkt", Key="set/0/2", Body=b"Z")',
  );
  expect([await copy("a", "cat /d/1/3 /d/0/2 /d/own; ls /d/0/0 2>/dev/null"), downloads()]).toEqual(["3Zown\n", 2]);
  await lab.ok("down", "--all", "-y");
  expect([await copy("e", "cat /d/1/1 /d/1/3"), downloads()]).toEqual(["13", 0]);
  expect((await launch(lab, "e", { file_mounts: { "/d": "s3://bkt/typo" }, run: "true" })).stderr).toContain(
    "nothing at s3://bkt/typo",
  );
  expect(
    (await launch(lab, "e", { file_mounts: { "/m": { source: "s3://bkt/set" } }, run: "find /m -type f | wc -l" }))
      .stdout,
  ).toBe("1099\n");
});

test("a checkpoint goes to a bucket with no server, in parts when large, and only what changed is sent", async () => {
  const { lab, proxy } = await useStores();
  const run = `set -e; cd $SKYLIFT_CHECKPOINT_DIR; head -c 220000000 /dev/urandom >big; md5sum big >${lab.path("sum")}; echo up
    ${awaitFile(lab.path("go"))}; for step in 1 2; do echo $step >step; skylift checkpoint commit; done; touch ${lab.path("done")}`;
  await lab.ok("launch", "-d", "-c", "c", "--infra", "local", lab.task({ checkpoint: { store: "s3://bkt/ck" }, run }));
  await expect.poll(async () => (await lab.run("logs", "c", "--no-follow")).stdout).toBe("up\n");
  await lab.killServer();
  lab.write({ go: "" });
  await expect.poll(() => execFileSync("ls", [lab.project]).toString()).toContain("done");
  expect(proxy.requests.filter((line) => /^POST .*\?uploads/.test(line))).toHaveLength(1);
  const resumed = await launch(lab, "d", {
    checkpoint: { store: "s3://bkt/ck" },
    run: "cd $SKYLIFT_CHECKPOINT_DIR; md5sum big; cat step",
  });
  expect(resumed.stdout).toBe(`${lab.read("sum")}2\n`);

  // A store that cannot be read is no reason to fall back to an older checkpoint, or to none.
  proxy.refuse = ({ url }) => (url?.includes("/objects") ? "ExpiredToken" : undefined);
  const denied = await launch(lab, "d", { checkpoint: { store: "s3://bkt/ck" }, run: "echo ran" });
  expect(denied).toMatchObject({
    code: 100,
    stdout: "",
    stderr: expect.stringMatching(/could not be restored.*Cannot read s3:\/\/bkt\/ck/),
  });
});
