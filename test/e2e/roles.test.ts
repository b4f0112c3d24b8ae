import { expect, test } from "vitest";
import { a100, type Lab, processesWith } from "../support/lab.js";
import { awaitFile, useLab } from "../support/use-lab.js";

const launch = (lab: Lab, fields: object, ...flags: string[]) =>
  lab.run("launch", "-c", "c", "--infra", "local", lab.task(fields), ...flags);
const outputOf = (lab: Lab, rank: number) => lab.ok("logs", "c", "--raw", "--rank", String(rank));

test("roles get their own commands, resources and TF_CONFIG, and parameter servers do not hold the job", async () => {
  const lab = useLab();
  lab.fakeGpus([a100, a100, a100]);
  const tell = 'echo "$SKYLIFT_ROLE $SKYLIFT_ROLE_INDEX $SKYLIFT_NUM_GPUS_PER_NODE"; echo "$TF_CONFIG"';
  const ps = { count: 2, grace: "1s", run: `${tell}; exec -a ps-of-${lab.root} sleep 1000` };
  const roles = { chief: {}, worker: { count: 2 }, ps, evaluator: { resources: { accelerators: {} } } };
  expect(await launch(lab, { roles, resources: { accelerators: "A100:1" }, run: tell })).toMatchObject({ code: 0 });
  const told = await Promise.all([0, 1, 2, 3, 4, 5].map(async (rank) => (await outputOf(lab, rank)).split("\n")));
  expect(told.map(([first]) => first)).toEqual([
    ...["chief 0 1", "worker 0 1", "worker 1 1"],
    ...["ps 0 0", "ps 1 0", "evaluator 0 0"],
  ]);
  const configs = told.map(([, json = ""]) => JSON.parse(json));
  const { cluster } = configs[0];
  expect(configs).toEqual(
    told.map(([first = ""]) => ({ cluster, task: { type: first.split(" ")[0], index: Number(first.split(" ")[1]) } })),
  );
  expect([Object.keys(cluster), new Set(Object.values(cluster).flat()).size]).toEqual([["chief", "worker", "ps"], 5]);
  expect(processesWith(`ps-of-${lab.root}`)).toEqual([]);
});

test("a parameter server that fails during training fails the job", async () => {
  const lab = useLab();
  const done = await launch(lab, { roles: { worker: {}, ps: { run: "exit 4" } }, run: "sleep 1000" });
  expect([done.code, await lab.jobs("c")]).toMatchObject([100, [{ status: "FAILED", exit_code: 4 }]]);
});

test("the evaluator sees the chief's files as they appear, and the last ones before it is told to end", async () => {
  const lab = useLab();
  const run = `cd $SKYLIFT_OUT; echo one > $SKYLIFT_CHECKPOINT_DIR/first
    exec 3> events.out.tfevents.1; echo growing >&3
    ${awaitFile(lab.path("seen"))}; echo two > $SKYLIFT_CHECKPOINT_DIR/last`;
  const evaluator = {
    run: `until [ -s $SKYLIFT_CHECKPOINT_DIR/first -a -s $SKYLIFT_OUT/events.out.tfevents.1 ]; do sleep 0.05; done
      touch ${lab.path("seen")}; until [ -e $SKYLIFT_DONE_FILE ]; do sleep 0.05; done
      cat $SKYLIFT_CHECKPOINT_DIR/* $SKYLIFT_OUT/events* > $SKYLIFT_OUT/report`,
  };
  const done = await launch(lab, { roles: { chief: {}, evaluator }, checkpoint: true, run }, "--outputs-dir", "out");
  expect([done.code, lab.read("out/report")]).toEqual([0, "one\ntwo\ngrowing\n"]);
  expect(lab.read("out/events.out.tfevents.1")).toBe("growing\n");
});

test("plug-ins stack: each has a port, starts in order, and stops in reverse knowing the exit code", async () => {
  const lab = useLab();
  const plugin = (name: string) => ({
    start: `export ${name}=$SKYLIFT_PLUGIN_PORT; echo start ${name}`,
    stop: `echo stop ${name} $SKYLIFT_EXIT_CODE`,
  });
  const run = 'echo "$KERAS_BACKEND $RANK $((A - MASTER_PORT)) $((B - MASTER_PORT))"; exit 3';
  const done = await launch(lab, { framework: ["torch", plugin("A"), "keras", plugin("B")], run });
  expect([done.code, done.stdout]).toEqual([100, "start A\nstart B\ntorch 0 1 3\nstop B 3\nstop A 3\n"]);
});

test("an elastic job goes on from its checkpoint with the nodes it has, and grows again", async () => {
  const lab = useLab();
  lab.fakeGpus([a100, a100, a100]);
  const resources = { accelerators: "A100:1" };
  await lab.ok("launch", "-c", "other", "--infra", "local", lab.task({ resources }));
  const run = `if [ $RANK = 0 ]; then
      echo $WORLD_SIZE >> $SKYLIFT_CHECKPOINT_DIR/sizes; skylift checkpoint commit
      cp $SKYLIFT_CHECKPOINT_DIR/sizes ${lab.path("sizes")}
    fi
    [ $WORLD_SIZE = 3 ] || { sleep 1000 & wait; }`;
  lab.write({ sizes: "" });
  const task = { num_nodes: { min: 1, max: 3 }, framework: "torch", checkpoint: true, resources, run };
  const job = lab.start(["jobs", "launch", "--infra", "local", lab.task(task)]);
  await expect.poll(() => lab.read("sizes")).toBe("2\n");
  await lab.ok("jobs", "preempt", "1", "--node", "1");
  await expect.poll(() => lab.read("sizes")).toBe("2\n1\n");
  await lab.ok("down", "other", "--yes");
  expect((await job.done).code).toBe(0);
  expect(lab.read("sizes")).toMatch(/^2\n1\n(2\n)?3\n$/);
  expect(await lab.clusters()).toEqual([]);
});

test.each([
  [{ roles: { worker: {} }, num_nodes: 2 }, /num_nodes.*roles|roles.*num_nodes/],
  [{ roles: { wroker: {} } }, /Did you mean "worker"/],
  [{ roles: { ps: {} } }, /chief|worker/],
  [{ roles: { chief: { count: 2 } } }, /chief/],
  [{ framework: "pytroch" }, /torch/],
  [{ num_nodes: { min: 3, max: 2 } }, /min/],
  [{ num_nodes: { min: 1, max: 2 } }, /jobs launch/],
])("%j is refused", async (fields, message) => {
  const lab = useLab();
  const { code, stderr } = await launch(lab, { ...fields, run: "true" });
  expect([code, stderr, await lab.clusters()]).toEqual([1, expect.stringMatching(message), []]);
});
