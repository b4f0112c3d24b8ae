import { type Clock, sleep } from "../../src/base/clock.js";
import { CheckpointLog } from "../../src/storage/checkpoints/log.js";
import { memoryObjects } from "../support/memory-objects.js";
import type { Programs, Rank } from "./node.js";

const stepMs = 5000;

interface Task {
  store: Map<string, string>;
  /** The latest attempt that has restored, and the latest step whose commit was acknowledged. */
  restoredBy: number;
  acknowledged: number;
}

/**
 * Training runs of $STEPS steps, each committed through the real checkpoint log to a store that no partition cuts
 * off. A run with $EXIT ends in that code. When a rank dies, its peers fail soon after.
 */
export class Training implements Programs {
  /** When each task first had a rank running, by its id. */
  readonly firstStarts = new Map<string, number>();
  private readonly tasks = new Map<string, Task>();
  private readonly gangs = new Map<string, Rank[]>();

  constructor(
    private readonly clock: Clock,
    private readonly delay: (ms: number) => number,
    private readonly violate: (what: string) => void,
  ) {}

  start(rank: Rank): void {
    const { nodeRank = 0, ips = [], env = {} } = rank.assignment.run ?? {};
    const id = env.SKYLIFT_TASK_ID ?? "";
    const gang = this.gangOf(rank);
    if (gang[nodeRank]) this.violate(`rank ${nodeRank} of ${id} started twice in one attempt`);
    for (const other of [...this.gangs.values()].flat()) {
      const isNeighbour = other.isRunning && other.node !== rank.node && other.node.host === rank.node.host;
      if (isNeighbour && other.node.gpus.some((gpu) => rank.node.gpus.includes(gpu)))
        this.violate(`${rank.node.id} and ${other.node.id} share a GPU`);
    }
    gang[nodeRank] = rank;
    if (!this.firstStarts.has(id)) this.firstStarts.set(id, this.clock.now());
    if (ips.every((_, at) => gang[at])) void this.train(id, env, gang);
  }

  onKilled(rank: Rank): void {
    for (const peer of this.gangOf(rank)) this.clock.after(this.delay(500), () => peer?.exit(1));
  }

  private gangOf({ assignment }: Rank): Rank[] {
    const key = `${assignment.run?.env.SKYLIFT_TASK_ID} ${assignment.run?.env.SKYLIFT_ATTEMPT}`;
    this.gangs.set(key, this.gangs.get(key) ?? []);
    return this.gangs.get(key) as Rank[];
  }

  private async train(id: string, env: Record<string, string>, gang: Rank[]): Promise<void> {
    const task = this.tasks.get(id) ?? { store: new Map(), restoredBy: 0, acknowledged: 0 };
    this.tasks.set(id, task);
    const spec = gang[0]?.assignment.checkpoint;
    const pause = async (ms: number): Promise<void> => {
      await sleep(ms, this.clock);
      if (!gang.every(({ isRunning }) => isRunning)) throw new Error("a rank has gone");
    };
    const log = new CheckpointLog(memoryObjects(task.store, () => pause(this.delay(100))));
    try {
      const turn = spec && (await log.claim(spec));
      const names = turn ? await log.committed() : [];
      const restored = names.length > 0 ? Number((await log.manifest(names.at(-1) ?? ""))?.committed_at) : 0;
      if (turn && spec) {
        await log.settle(turn, names);
        if (spec.attempt > task.restoredBy && !(restored >= task.acknowledged))
          this.violate(`${id} lost its commit of step ${task.acknowledged}`);
        task.restoredBy = Math.max(task.restoredBy, spec.attempt);
      }
      for (let step = restored + 1; step <= Number(env.STEPS); step++) {
        await pause(stepMs);
        if (!turn || !spec) continue;
        const prune = await log.commit(turn, step, { committed_at: String(step), entries: [] });
        if (spec.attempt < task.restoredBy)
          this.violate(`attempt ${spec.attempt} of ${id} committed after attempt ${task.restoredBy} had restored`);
        task.acknowledged = step;
        await prune(2, []);
      }
      for (const rank of gang) rank.exit(Number(env.EXIT ?? 0), env.X && `{"loss": ${env.X}}\n`);
    } catch {
      for (const rank of gang) rank.exit(1);
    }
  }
}
