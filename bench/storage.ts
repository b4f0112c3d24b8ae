import { execFile } from "node:child_process";
import { rmSync } from "node:fs";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { picture } from "../test/support/datasets.js";
import { agentPid, Lab } from "../test/support/lab.js";
import { StoreProxy } from "../test/support/proxy.js";
import { pythonEnvironment } from "../test/support/python.js";
import type { SshRig } from "../test/support/ssh-rig.js";
import { lendRclone, StoreRig } from "../test/support/stores.js";
import { formatRow, header, peakMb, race } from "./measure.js";

const gigabyte = 1_000_000_000;

// Both sides of a race begin alike, since what was last written and freed changes the speed of a virtual disk.
const freshFile = `rm -f big; head -c ${gigabyte} /dev/urandom >big; sync`;

async function timed(work: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

const shell = (lab: Lab, script: string, prefix: string[] = []): Promise<unknown> => {
  const [file = "", ...args] = [...prefix, "bash", "-ec", script];
  return promisify(execFile)(file, args, { cwd: lab.project, env: lab.env });
};

/** rclone by itself, with as many transfers as Skylift's and no work that it can skip. */
const rclone = (args: string): string =>
  `rclone --config= --s3-provider=Other --s3-env-auth --s3-endpoint=$AWS_ENDPOINT_URL --s3-no-check-bucket --use-server-modtime --transfers=16 --checkers=16 --fast-list ${args}`;

/** How long `skylift checkpoint commit` takes inside a job, for a new file of that size. */
async function commitMs(lab: Lab, cluster: string, store: string, bytes: number): Promise<number> {
  const run = `set -e; head -c ${bytes} /dev/urandom >$SKYLIFT_CHECKPOINT_DIR/w; sync; start=$(date +%s%N)
    skylift checkpoint commit; echo $((($(date +%s%N) - start) / 1000000))`;
  const took = Number(await lab.ok("exec", cluster, lab.task({ checkpoint: { store }, run })));
  await lab.ok("storage", "rm", "-r", "-y", store);
  return took;
}

async function copies(lab: Lab): Promise<void> {
  await shell(lab, `mkdir shards; for n in $(seq 64); do head -c ${gigabyte / 64} /dev/urandom >shards/$n; done`);
  await lab.ok("storage", "cp", "shards", "s3://bkt/shards");
  const task = lab.task({ file_mounts: { "~/d": "s3://bkt/shards" } });
  const cold = async (): Promise<number> => {
    await lab.ok("down", "--all", "-y");
    for (const path of [join(lab.home, "cache"), lab.path("got")]) rmSync(path, { recursive: true, force: true });
    await lab.ok("launch", "-c", "c", "--infra", "local");
    return timed(() => lab.ok("launch", "-c", "c", task));
  };
  const alone = () => timed(() => shell(lab, rclone("copy :s3:bkt/shards got")));
  console.log(formatRow(await race("COPY of 1 GB in 64 objects", 1.1, 5, cold, ["`rclone copy`", alone])));

  // moto takes from ten seconds to over a minute for a gigabyte, which would hide all else.
  const upload = async (): Promise<number> => {
    await shell(lab, freshFile);
    const took = await timed(() =>
      shell(
        lab,
        rclone(
          "--gcs-anonymous --gcs-no-check-bucket --gcs-endpoint=$STORAGE_EMULATOR_HOST/storage/v1/ copyto --no-check-dest big :gcs:bkt/big",
        ),
      ),
    );
    await lab.ok("storage", "rm", "gs://bkt/big");
    return took;
  };
  console.log(
    formatRow(
      await race("Commit 1 GB to a bucket", 1.2, 3, () => commitMs(lab, "c", "gs://bkt/ck", gigabyte), [
        "`rclone copyto`",
        upload,
      ]),
    ),
  );
}

async function builtIn(lab: Lab, rig: SshRig): Promise<void> {
  await lendRclone(lab);
  await lab.ok("launch", "-c", "near", "--infra", "local");
  await lab.ok("launch", "-c", "far", "--infra", "ssh/h1");
  const floor = (script: string) => async (): Promise<number> => {
    rig.ssh("h1", freshFile);
    const took = await timed(() => shell(lab, `${script}; sync got`, rig.inHub));
    rmSync(lab.path("got"));
    return took;
  };
  const commit = (cluster: string) => () => commitMs(lab, cluster, "skylift://run", gigabyte);
  const overSsh = floor(`ssh -F ${rig.configFile} h1 cat big >got`);
  console.log(
    formatRow(
      await race("Commit 1 GB to the built-in store, SSH", 1.2, 3, commit("far"), ["`ssh host cat`, `sync`", overSsh]),
    ),
  );
  console.log(
    formatRow(
      await race("The same, local", 1.2, 3, commit("near"), ["`cp`, `sync`", floor(`cp ${rig.home(1)}/big got`)]),
    ),
  );
}

async function memory(lab: Lab): Promise<void> {
  const peak = (pid: number): string => `${peakMb(pid)} MB`;
  const peaks: string[][] = [];
  for (const bytes of [gigabyte / 5, 2 * gigabyte]) {
    await lab.ok("server", "stop");
    await commitMs(lab, "far", "skylift://run", bytes);
    peaks.push([peak(await lab.serverPid()), peak(agentPid((await lab.clusters("far"))[0]?.nodes[0]?.home))]);
  }
  console.log("\n| Commit to the built-in store over SSH | Peak memory at 200 MB | At 2 GB |\n|---|---|---|");
  for (const [at, name] of ["Server", "Agent"].entries())
    console.log(`| ${name} | ${peaks[0]?.[at]} | ${peaks[1]?.[at]} |`);
}

const epochScript = `import glob, io, random, sys, tarfile, time
from PIL import Image

def unpacked():
    paths = glob.glob("/m/images/*/*.jpg")
    random.Random(0).shuffle(paths)
    for path in paths:
        with open(path, "rb") as file:
            yield file.read()

def packed():
    for path in glob.glob("/m/packed/*.tar"):
        with tarfile.open(path, "r|") as shard:
            yield from (shard.extractfile(member).read() for member in shard if member.name.endswith(".jpg"))

start = time.perf_counter()
assert sum(Image.open(io.BytesIO(data)).convert("RGB") is not None for data in globals()[sys.argv[1]]()) == 5000
print(time.perf_counter() - start)
`;

async function epoch(lab: Lab, endpoint: string): Promise<void> {
  const python = `${pythonEnvironment(resolve(".cache/python-pillow"), ["pillow"])}/bin/python`;
  for (let label = 0; label < 10; label++) {
    const image = await picture(label, 64, 64);
    for (let at = 0; at < 500; at++) lab.write({ [`images/${label}/${at}.jpg`]: image });
  }
  await lab.ok("storage", "cp", "images", "s3://bkt/set/images");
  await lab.ok("data", "pack", "images", "--out", "s3://bkt/set/packed", "--format", "webdataset");
  lab.write({ "epoch.py": epochScript });
  const proxy = new StoreProxy(endpoint);
  proxy.delayMs = () => 20;
  const env = { AWS_ENDPOINT_URL: await proxy.start() };
  const file_mounts = { "/m": { source: "s3://bkt/set", config: { mount: { read_only: true } } } };
  const seconds = async (form: string): Promise<number> => {
    const task = lab.task({ file_mounts, run: `${python} ${lab.path("epoch.py")} ${form}` });
    return Number((await lab.start(["launch", "-c", form, "--infra", "local", task], { env }).done).stdout);
  };
  const [loose, shards] = [await seconds("unpacked"), await seconds("packed")];
  proxy.stop();
  console.log("\n| An epoch through a mount | Unpacked | Packed | Ratio |\n|---|---|---|---|");
  console.log(`| 5,000 images | ${loose.toFixed(1)} s | ${shards.toFixed(2)} s | ${(loose / shards).toFixed(0)}× |`);
}

/** `overSsh` is a lab that knows the rig's hosts. */
export async function storage(overSsh: Lab, rig: SshRig, wanted: (name: string) => boolean): Promise<void> {
  if (["copy", "commit"].some(wanted)) console.log(`\n${header}`);
  const stores = new StoreRig();
  if (["copy", "epoch"].some(wanted)) await stores.start().then(() => stores.makeBucket("bkt"));
  const lab = new Lab({ env: stores.env });
  try {
    await lendRclone(lab);
    if (wanted("copy")) await copies(lab);
    if (wanted("commit")) await builtIn(overSsh, rig).then(() => memory(overSsh));
    if (wanted("epoch")) await epoch(lab, stores.env.AWS_ENDPOINT_URL ?? "");
  } finally {
    await lab.close();
    stores.stop();
  }
}
