import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { sleep } from "../../src/base/clock.js";
import { SkyliftError } from "../../src/base/errors.js";
import { seededRandom } from "../../src/base/random.js";
import type { Context } from "../../src/control/context.js";
import { submitManaged } from "../../src/control/managed/submit.js";
import type { ManagedJobInfo } from "../../src/protocol/managed.js";
import { SimClock } from "./clock.js";
import { Machines } from "./machines.js";
import { Training } from "./programs.js";
import { SimServer, unlessCrash } from "./server.js";

export interface Result {
  violations: string[];
  /** Everything of note, in order. A seed always gives the same. */
  trace: string[];
  counts: Record<string, number>;
}

const stormMs = 400_000;
const limitMs = 6 * 3_600_000;
const caller = { owner: "sim", workspace: "default" };

/** Random work under random faults, which stop after a while. Everything must then come to rest as it should. */
export async function runScenario(seed: number): Promise<Result> {
  const random = seededRandom(seed);
  const below = (count: number): number => Math.floor(random() * count);
  const clock = new SimClock();
  const start = clock.now();
  const { violations, trace, counts }: Result = { violations: [], trace: [], counts: {} };
  const note = (kind: string, detail = ""): void => {
    counts[kind] = (counts[kind] ?? 0) + 1;
    trace.push(`${((clock.now() - start) / 1000).toFixed(3)} ${kind} ${detail}`);
  };
  const violate = (what: string): void => {
    violations.push(what);
    note("violation", what);
  };
  const isStormy = (): boolean => clock.now() < start + stormMs;
  const chance = (kind: string, odds: number): boolean => isStormy() && random() < odds && (note(kind) ?? true);
  const delay = (ms: number): number => ms * random() * (isStormy() && random() < 0.03 ? 20 : 1);

  const home = mkdtempSync(join(tmpdir(), "skylift-sim-"));
  const training = new Training(clock, delay, violate);
  const machines = new Machines(
    clock,
    { delay, strikes: (fault) => chance(fault, 0.08) },
    training,
    random() < 0.4 ? 4 : 0,
  );
  const limits = { max_launching: 1 + below(4), max_alive: 1 + below(6) };
  const crashOdds = [0, 0.005, 0.04][below(3)] ?? 0;
  const reported = new Set<number>();
  const complain = ({ err }: { err?: unknown }): void =>
    void (err && !(err instanceof SkyliftError) && violate(`the server threw ${(err as Error).stack}`));
  const server = new SimServer({
    ...{ home, clock, machines, jobLimits: () => limits, downMs: () => delay(20_000) },
    log: { warn: complain, error: complain } as Context["log"],
    randomId: () => below(2 ** 32).toString(16),
    crashes: () => (chance("server crash", crashOdds) ? (random() < 0.5 ? "before" : "after") : undefined),
    async post(_, body) {
      if (chance("failed webhook", 0.3)) throw new Error("refused");
      reported.add((body as { id: number }).id);
    },
  });

  const request = (task: object) => ({
    cwd: home,
    request_id: `request-${trace.length}-${random()}`,
    task: task as never,
    webhook: "http://hook",
  });
  const resources = { accelerators: "L4:1" };
  const taskOf = (name: string, nodes: number | { min: number; max: number } = 1 + below(3)) => ({
    ...{
      name,
      run: "train",
      num_nodes: nodes,
      checkpoint: random() < 0.7,
      setup: random() < 0.5 ? "prepare" : undefined,
    },
    resources: { ...resources, priority: below(3), job_recovery: { max_restarts_on_errors: below(2) } },
    envs: { STEPS: 1 + below(12), EXIT: random() < 0.15 ? 3 : 0 },
  });
  type Fields = ReturnType<typeof taskOf>;
  const submitted = new Map<number, { tasks: Fields[]; isCancelled?: boolean; isRetried?: boolean }>();
  const patiently = async <T>(work: Parameters<typeof server.call<T>>[0]): Promise<T> => {
    for (; ; await sleep(5000, clock)) {
      // With every host down, a submission is refused.
      const result = await server
        .call(work)
        .catch((error) => (error.code === "unreachable" ? undefined : Promise.reject(error)));
      if (result !== undefined) return result;
    }
  };
  const submit = async (tasks: Fields[], header?: object, pool?: string): Promise<void> => {
    const asked = { ...request(header ? [header, ...tasks] : tasks), pool };
    const { ids } = await patiently(({ manager, pools }) =>
      submitManaged(manager, (name, order) => pools.findFor("default", name, order), caller, asked),
    );
    const [id = 0] = ids;
    const job: NonNullable<ReturnType<typeof submitted.get>> = { tasks };
    if (submitted.has(id)) violate(`two submissions became job ${id}`);
    submitted.set(id, job);
    note("submitted", `${id} ${JSON.stringify([header, pool, tasks])}`);
    const [whim, ended] = [
      random(),
      () => server.call(async ({ manager }) => manager.jobs.get(id)?.changed.until(() => !manager.jobs.has(id))),
    ];
    await sleep(delay(60_000), clock);
    if (whim < 0.2) {
      job.isCancelled = true;
      note("cancel", String(id));
      await server.call(async ({ manager }) => manager.jobs.get(id)?.cancel());
    } else if (whim < 0.4) {
      note("jobs preempt", String(id));
      await server
        .call(async ({ manager }) => manager.jobs.get(id)?.preempt(0, whim < 0.3 ? 0 : undefined))
        .catch(({ code }) => code === "conflict" || violate(code));
    }
    await ended();
    if (whim < 0.1 && !pool) {
      [job.isCancelled, job.isRetried] = [false, true];
      note("retry", String(id));
      await server
        .call(({ manager }) => manager.retry("default", id))
        .catch(({ code }) => code === "conflict" || violate(code));
      await ended();
    }
  };
  const workloads = [
    () => submit([taskOf("single")]),
    () => submit([taskOf("single")]),
    () => submit([{ ...taskOf("elastic", { min: 1 + below(2), max: 3 + below(4) }), envs: { STEPS: 40, EXIT: 0 } }]),
    () =>
      submit(
        ["a", "b", "c"].map((name) => taskOf(name)),
        { name: "serial" },
      ),
    () =>
      submit(
        [[], ["a"], ["a"], ["b", "c"]].map((depends_on, at) => ({ ...taskOf("abcd"[at] ?? ""), depends_on })),
        { name: "graph" },
      ),
    () =>
      submit(
        ["a", "b"].map((name) => taskOf(name, 1 + below(2))),
        { name: "group", execution: "parallel" },
      ),
    async (name: string) => {
      const asked = { ...request({ resources, setup: "prepare", pool: { workers: 2 } }), name };
      await patiently(({ pools }) => pools.apply(caller, asked));
      await Promise.all([1, 2, 3].map(() => submit([{ ...taskOf("pooled", 1), setup: undefined }], undefined, name)));
      await server.call(({ pools }) =>
        Promise.all(pools.list("default").flatMap((pool) => (pool.record.name === name ? pools.down(pool) : []))),
      );
    },
    async (name: string) => {
      const sweep = {
        metric: { name: "loss", goal: "min" },
        search: random() < 0.5 ? "random" : "tpe",
        trials: 6,
        parallel: 2,
        params: { X: { float: [0, 1] } },
      };
      const asked = request({ name, resources, sweep, setup: "prepare", run: "train", envs: { STEPS: 2 } });
      await patiently(({ sweeps }) => sweeps.launch(caller, asked));
    },
  ];

  const storm = async (): Promise<void> => {
    const gapMs = 10_000 + below(60_000);
    for (await sleep(random() * gapMs, clock); isStormy(); await sleep(random() * gapMs, clock)) {
      const [host, kind] = [[...machines.hosts.values()][below(machines.hosts.size)], below(4)];
      if (!host) continue;
      note(["machine death", "short cut", "partition", "pre-emption notice"][kind] ?? "", host.name);
      if (kind === 1 || kind === 2) machines.cut(host, random() * (kind === 1 ? 20_000 : 300_000));
      else if (kind === 0 || machines.fixedHosts > 0) machines.kill(host, random() ** 2 * 200_000);
      else {
        host.preemptAt ??= clock.now() + 60_000;
        clock.after(60_000, () => machines.kill(host));
      }
    }
  };

  let isSubmitted = false;
  void server.start().catch(unlessCrash);
  void storm();
  const work = Array.from({ length: 2 + below(4) }, (_, at) =>
    sleep(random() * 60_000, clock).then(() => workloads[below(workloads.length)]?.(`work${at}`)),
  );
  Promise.all(work).then(
    () => (isSubmitted = true),
    (error) => violate(`a request failed: ${error.stack}`),
  );
  const isAtRest = (): boolean =>
    isSubmitted && !isStormy() && server.plane?.isSettled === true && server.plane.fleet.list().length === 0;
  clock.after(stormMs, () => {});
  const { plane } = (await clock.runUntil(() => violations.length > 0 || isAtRest(), limitMs))
    ? server
    : { plane: undefined };
  if (!plane) {
    const stuck = await server.plane?.manager.list("default", { unfinished: true });
    const clusters = server.plane?.fleet
      .list()
      .map(({ record, problem }) => [record.name, record.goal, record.status, problem]);
    violate(
      `it never came to rest: ${JSON.stringify([stuck?.map(({ id, task, status, reason }) => [id, task, status, reason]), clusters])}`,
    );
  } else if (violations.length === 0) {
    for (const node of machines.leftovers) violate(`${node} was left`);
    for (const [id, job] of submitted) {
      const info = await plane.manager.describe(await plane.manager.find("default", id));
      note(
        "ended",
        JSON.stringify([
          id,
          info.tasks.map(({ status, attempts }) => [
            status,
            attempts.map(({ cluster, end, reason }) => [cluster, end, reason]),
          ]),
        ]),
      );
      counts.recoveries = info.tasks.reduce((sum, { recoveries }) => sum + recoveries, counts.recoveries ?? 0);
      for (const { end } of info.tasks.flatMap(({ attempts }) => attempts)) if (end === "resized") note("growth");
      if (!reported.has(id)) violate(`job ${id} was never reported`);
      for (const fault of faultsOf(info, job)) violate(`job ${id}: ${fault}`);
    }
    for (const record of await plane.sweeps.list("default")) {
      const { trials } = await plane.sweeps.describe(record);
      if (
        trials.length !== 6 ||
        trials.some(({ number, value, params }, at) => number !== at + 1 || value !== params.X)
      )
        violate(`sweep ${record.name} has ${JSON.stringify(trials)}`);
    }
  }
  server.database.close();
  rmSync(home, { recursive: true });
  return { violations, trace, counts };
}

interface Expected {
  tasks: { envs: { EXIT: number }; resources: { job_recovery: { max_restarts_on_errors: number } } }[];
  isCancelled?: boolean;
  isRetried?: boolean;
}

function* faultsOf({ tasks }: ManagedJobInfo, { tasks: written, isCancelled, isRetried }: Expected): Generator<string> {
  for (const [at, { task, status, attempts, depends_on }] of tasks.entries()) {
    const ends = attempts.map(({ end }) => end);
    const [fails, restarts = 0] = [
      written[at]?.envs.EXIT !== 0,
      written[at]?.resources.job_recovery.max_restarts_on_errors,
    ];
    const parents = depends_on.map((parent) => tasks[parent]);
    const failures = ends.filter((end) => end === "failed").length;
    if (ends.slice(0, -1).includes("succeeded")) yield `${task} ran again after it had succeeded`;
    if (!fails && failures > 0) yield `${task} took a lost node for its own failure`;
    if (
      parents.some(
        (parent) =>
          attempts[0] && !(parent?.status === "SUCCEEDED" && String(parent.ended_at) <= attempts[0].submitted_at),
      )
    ) {
      yield `${task} ran before what it depends on had succeeded`;
    }
    const expected = parents.some((parent) => parent?.status !== "SUCCEEDED")
      ? "CANCELLED"
      : fails
        ? "FAILED"
        : "SUCCEEDED";
    if (status !== expected && !(isCancelled && status === "CANCELLED")) yield `${task} is ${status}, not ${expected}`;
    if (status === "FAILED" && !isCancelled && !isRetried && failures !== restarts + 1)
      yield `${task} failed ${failures} times, with ${restarts} restarts allowed`;
  }
}
