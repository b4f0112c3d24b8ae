import { spawn } from "node:child_process";
import { once } from "node:events";
import { resolve } from "node:path";
import { expect, test } from "vitest";
import { agentPid, rssMb } from "../support/lab.js";
import { awaitFile, countTo, useLab } from "../support/use-lab.js";

test("output streams live, a bar and an unfinished line included", async () => {
  const lab = useLab();
  const client = lab.start([
    "launch",
    "--num-nodes",
    "2",
    `[ $SKYPILOT_NODE_RANK = 0 ] || printf '10%%\\r20%%'; ${awaitFile(lab.path("go"))}`,
  ]);
  await expect.poll(client.stdout).toBe("[rank 1] 10%\r[rank 1] 20%");
  lab.write({ go: "" });
  expect((await client.done).code).toBe(0);
});

test("--raw gives one rank's run output byte for byte", async () => {
  const lab = useLab();
  const bytes = Buffer.from(Array.from({ length: 300_000 }, (_, at) => (at * 7) % 256));
  lab.write({ bytes });
  const run = `echo $SKYPILOT_NODE_RANK; echo err > /dev/stderr; cat ${lab.path("bytes")}`;
  await lab.ok("launch", "-c", "c", lab.task({ num_nodes: 2, setup: "echo preparing", run }));
  for (const pick of ["--rank", "--node"]) {
    expect(
      (await lab.run("logs", "c", "--raw", pick, "1")).bytes.equals(Buffer.concat([Buffer.from("1\nerr\n"), bytes])),
    ).toBe(true);
  }
  expect(await lab.ok("logs", "c", "--node", "0")).toMatch(/^\[setup 0\] preparing\n\[rank 0\] 0\n/);
  expect((await lab.run("logs", "c", "--raw")).stderr).toContain("Add --rank N");
  expect((await lab.run("logs", "c", "--rank", "2")).stderr).toContain("There is no rank 2: job 1 has 2 ranks");
  await lab.ok("logs", "c", "--sync-down");
  expect(lab.read("skylift_logs/c-1/setup-1.log")).toBe("preparing\n");
});

test("--tail counts lines, and following a running job starts 1000 from the end", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "-d", `seq 100000; ${awaitFile(lab.path("go"))}`);
  await expect
    .poll(async () => (await lab.run("logs", "c", "--no-follow", "--tail", "2")).stdout)
    .toBe("99999\n100000\n");
  const follower = lab.start(["logs", "c"]);
  await expect.poll(follower.stdout).toBe(countTo(100_000).slice(countTo(99_000).length));
  lab.write({ go: "" });
  expect(await follower.done).toMatchObject({ code: 0, stderr: expect.stringContaining("--tail 0 shows all") });
  expect(await lab.ok("logs", "c")).toBe(countTo(100_000));
});

test("a job ends although a process in the background holds its output open", async () => {
  const lab = useLab();
  expect(await lab.ok("launch", "sleep 1000 & echo done")).toBe("done\n");
});

test("a gigabyte with no newline passes through in bounded memory, also to a slow reader", async () => {
  const lab = useLab();
  await lab.ok("launch", "-c", "c", "--num-nodes", "2");
  const args = [
    resolve("dist/cli.cjs"),
    "exec",
    "c",
    "--num-nodes",
    "2",
    `[ $SKYPILOT_NODE_RANK = 1 ] || head -c ${2 ** 30} /dev/zero`,
  ];
  const pids = [await lab.serverPid(), agentPid((await lab.clusters())[0]?.nodes[0]?.home)];
  const client = spawn(process.execPath, args, { env: lab.env, stdio: ["ignore", "pipe", "ignore"] });
  let [received, peakMb] = [0, 0];
  const sampler = setInterval(() => (peakMb = Math.max(peakMb, ...[...pids, client.pid ?? 0].map(rssMb))), 200);
  setTimeout(() => client.stdout.on("data", (chunk) => (received += chunk.length)), 3000);
  const [code] = await once(client, "close");
  clearInterval(sampler);
  expect([code, received]).toEqual([0, 2 ** 30 + "[rank 0] \n".length]);
  expect(peakMb).toBeGreaterThan(20);
  expect(peakMb).toBeLessThan(250);
});

test("output that a filter passes on just after the script has ended is kept", async () => {
  const lab = useLab();
  expect(await lab.run("launch", "exec > >(sleep 0.5; cat) 2>&1; echo boom; exit 1")).toMatchObject({
    code: 100,
    stdout: "boom\n",
  });
});
