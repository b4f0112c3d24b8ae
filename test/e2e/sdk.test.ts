import { connect } from "node:net";
import { expect, test } from "vitest";
import { socketPath } from "../../src/base/home.js";
import { Skylift, SkyliftError } from "../../src/sdk/index.js";
import { awaitFile, countTo, useLab } from "../support/use-lab.js";

async function useSdk() {
  const lab = useLab();
  await lab.ok("server", "start");
  return { lab, sky: new Skylift({ home: lab.home, cwd: lab.project }) };
}

test("a program launches, reads, downloads and takes down", async () => {
  const { lab, sky } = await useSdk();
  lab.write({ name: "wörld" });
  const task = { workdir: ".", envs: { N: 2 }, run: 'echo "hello $(cat name)"; printf $N; cp name $SKYLIFT_OUT' };
  const job = await sky.launch(task, { cluster: "c" });
  const lines = [];
  for await (const line of job.logs()) lines.push(line);
  expect(lines).toEqual(["hello wörld", "2"]);
  expect(await job.wait()).toMatchObject({ id: 1, status: "SUCCEEDED", exit_code: 0 });
  expect(lab.read(`${await job.download(lab.path("got"))}/name`)).toBe("wörld");
  expect(await (await sky.exec("c", { run: "sleep 100" })).cancel()).toMatchObject({ id: 2, status: "CANCELLED" });
  await sky.down("c");
  // A handle stays with its own cluster when the name is used again.
  await (await sky.launch({ run: "exit 1" }, { cluster: "c" })).wait();
  expect([(await job.info()).status, (await (await sky.job("c")).info()).status]).toEqual(["SUCCEEDED", "FAILED"]);
});

test("refusals are typed, and waiting can be aborted", async () => {
  const { lab, sky } = await useSdk();
  await expect(sky.launch({ num_node: 2 })).rejects.toThrow(
    new SkyliftError("invalid", 'Unknown field "num_node". Did you mean "num_nodes"?'),
  );
  for (const name of ["..", "a/b?c", ""]) await expect(sky.queue(name)).rejects.toMatchObject({ code: "not_found" });
  await expect(sky.launch({ run: "x".repeat(9 * 2 ** 20) })).rejects.toThrow(/8 MiB/);
  const otherClient = connect(socketPath(lab.home));
  otherClient.write(`POST /v1/jobs HTTP/1.1\r\nhost: x\r\ncontent-length: ${9 * 2 ** 20}\r\nconnection: close\r\n\r\n`);
  expect((await otherClient.toArray()).join("")).toContain("8 MiB");
  const job = await sky.launch({ run: "sleep 100" });
  await expect(job.wait({ signal: AbortSignal.timeout(300) })).rejects.toMatchObject({ name: "TimeoutError" });
});

test.each([1, 2])("1,000 queued jobs on %i node(s) each run once, in order", { timeout: 300_000 }, async (nodes) => {
  const { lab, sky } = await useSdk();
  const resources = { cpus: 1 };
  await sky.launch(
    {
      num_nodes: nodes,
      resources,
      run: `${awaitFile(lab.path("go"))}; [ $SKYPILOT_NODE_RANK = 1 ] || echo 1 > ${lab.path("order")}`,
    },
    { cluster: "c" },
  );
  const task = {
    num_nodes: nodes,
    resources,
    run: `[ $SKYPILOT_NODE_RANK = 1 ] || echo $SKYPILOT_INTERNAL_JOB_ID >> ${lab.path("order")}`,
  };
  for (let job = 2; job <= 1000; job++) await sky.exec("c", task);
  expect((await sky.queue("c")).filter(({ status }) => status === "PENDING" || status === "INIT")).toHaveLength(999);
  lab.write({ go: "" });
  await (await sky.job("c", 1000)).wait();
  expect(lab.read("order")).toBe(countTo(1000));
  expect((await sky.queue("c")).filter(({ status }) => status !== "SUCCEEDED")).toEqual([]);
});
