// A store's checkpoints. docs/architecture.md has the layout, and why it fences.
import { SkyliftError } from "../../base/errors.js";
import type { CheckpointSpec } from "../../protocol/storage.js";
import type { Objects } from "../objects.js";
import { filesOf, isTree, type Manifest, seal, unseal } from "./manifest.js";

const pad = (number: number, digits: number): string => String(number).padStart(digits, "0");
const claimName = /^(\d{8})\.(\d{6})\.(\w+)\.claim$/;
const manifestName = /^(\d{8}\.\d{6}\.\w+)\.\d{8}\.json$/;

/** What the names of a turn's commit, and of the objects made for it, start with. Names sort in the order of events. */
export function commitName(turn: string, number: number): string {
  return `${turn}.${pad(number, 8)}`;
}

interface Claim {
  turn: string;
  attempt: number;
  writer: string;
}

/** In order, without those of attempts that a later attempt has replaced. */
function claimsIn(names: Iterable<string>): Claim[] {
  const claims = [...names].sort().flatMap((name) => {
    const [, , attempt, writer] = claimName.exec(name) ?? [];
    return writer === undefined ? [] : { turn: name.slice(0, -".claim".length), attempt: Number(attempt), writer };
  });
  return claims.filter(
    ({ writer, attempt }) => !claims.some((other) => other.writer === writer && other.attempt > attempt),
  );
}

/** One job at a time writes to a store: the last to have claimed a turn. */
export class CheckpointLog {
  private readonly manifests = new Map<string, Manifest>();
  private settled: { turn: string; inherits: string[] } | undefined;

  constructor(readonly objects: Objects) {}

  /** The manifests that count, oldest first: what the last settled turn inherited, and what it has committed. */
  async committed(): Promise<string[]> {
    return this.committedIn(await this.objects.list("log"));
  }

  private async committedIn(listing: Map<string, number>): Promise<string[]> {
    const all = [...listing.keys()].filter((name) => manifestName.test(name)).sort();
    const last = claimsIn([...listing].flatMap(([name, size]) => (size > 1 ? name : []))).at(-1)?.turn;
    const read = async () => unseal<{ inherits: string[] }>(await this.objects.getText(`log/${last}.claim`))?.inherits;
    const inherited = last && (this.settled?.turn === last ? this.settled.inherits : await read());
    // With a damaged claim, any whole manifest is still a whole checkpoint.
    if (!last || !inherited) return all;
    return all.filter((name) => inherited.includes(name) || manifestName.exec(name)?.[1] === last);
  }

  /** Undefined if it is missing or damaged. */
  async manifest(name: string): Promise<Manifest | undefined> {
    const manifest = this.manifests.get(name) ?? unseal<Manifest>(await this.objects.getText(`log/${name}`));
    if (!manifest || !isTree(manifest.entries)) return undefined;
    this.manifests.set(name, manifest);
    return manifest;
  }

  /** From now on no earlier turn can commit. What `committed` then gives is all that was ever acknowledged. */
  async claim({ writer, attempt }: Pick<CheckpointSpec, "writer" | "attempt">): Promise<string> {
    const epochs = [...(await this.objects.list("log")).keys()].map((name) => Number(claimName.exec(name)?.[1] ?? 0));
    const turn = `${pad(1 + Math.max(0, ...epochs), 8)}.${pad(attempt, 6)}.${writer}`;
    // One byte long until it is settled.
    await this.objects.putText(`log/${turn}.claim`, "\n");
    await this.requireTurn(turn);
    return turn;
  }

  /** Fixes what the turn starts from, so that a manifest which an earlier one writes late never counts. */
  async settle(turn: string, inherits: string[]): Promise<void> {
    await this.objects.putText(`log/${turn}.claim`, seal({ inherits }));
    this.settled = { turn, inherits };
  }

  /**
   * The manifest's objects must be in the store. Gives a function, to call before the next commit, that removes all
   * but the last `keep` checkpoints and the objects that neither they nor `needed` name.
   */
  async commit(
    turn: string,
    number: number,
    manifest: Manifest,
  ): Promise<(keep: number, needed: string[]) => Promise<void>> {
    const newest = commitName(turn, number);
    await this.objects.putText(`log/${newest}.json`, seal(manifest));
    // Only after the write: a turn that claims later than this look is sure to see the manifest.
    const listing = await this.requireTurn(turn);
    this.manifests.set(`${newest}.json`, manifest);

    return async (keep, needed) => {
      const kept = (await this.committedIn(listing)).slice(-keep);
      const used = new Set(needed);
      for (const name of kept)
        for (const { object } of filesOf((await this.manifest(name))?.entries ?? [])) used.add(object);
      for (const name of this.manifests.keys()) if (!kept.includes(name)) this.manifests.delete(name);
      // What a later turn has written meanwhile sorts after, and what it has restored is among the kept.
      const isPast = (name: string): boolean =>
        /^\d{8}\.\d{6}\./.test(name) && (name < newest || name.startsWith(newest));
      const records = [...listing.keys()].filter(
        (name) => isPast(name) && !kept.includes(name) && name !== `${turn}.claim`,
      );
      const objects = [...(await this.objects.list("objects")).keys()].filter(
        (name) => isPast(name) && !used.has(name),
      );
      await this.objects.remove([...records.map((name) => `log/${name}`), ...objects.map((name) => `objects/${name}`)]);
    };
  }

  /** Gives the log as it saw it. */
  private async requireTurn(turn: string): Promise<Map<string, number>> {
    const listing = await this.objects.list("log");
    const last = claimsIn(listing.keys()).at(-1);
    if (last?.turn === turn) return listing;
    if (!last) {
      throw new SkyliftError(
        "conflict",
        `${this.objects.url} was emptied while the job ran. Remove a job's checkpoints only after it has ended.`,
      );
    }
    throw new SkyliftError(
      "conflict",
      `A later job or attempt has taken over ${this.objects.url}. Give each job that runs at the same time a store of its own.`,
    );
  }
}
