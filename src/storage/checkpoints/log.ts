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

  constructor(readonly objects: Objects) {}

  /** The manifests that count, oldest first: what the last settled turn inherited, and what it has committed. */
  async committed(): Promise<string[]> {
    const listing = await this.objects.list("log");
    const all = [...listing.keys()].filter((name) => manifestName.test(name)).sort();
    const last = claimsIn([...listing].flatMap(([name, size]) => (size > 1 ? name : []))).at(-1)?.turn;
    const inherited = last && unseal<{ inherits: string[] }>(await this.objects.getText(`log/${last}.claim`))?.inherits;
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
  settle(turn: string, inherits: string[]): Promise<void> {
    return this.objects.putText(`log/${turn}.claim`, seal({ inherits }));
  }

  /** The manifest's objects must be in the store. */
  async commit(turn: string, number: number, manifest: Manifest): Promise<void> {
    const name = `${commitName(turn, number)}.json`;
    await this.objects.putText(`log/${name}`, seal(manifest));
    // Only after the write: a turn that claims later than this look is sure to see the manifest.
    await this.requireTurn(turn);
    this.manifests.set(name, manifest);
  }

  /** After a commit: removes all but the last `keep` checkpoints, and the objects that neither they nor `needed` name. */
  async prune(turn: string, number: number, keep: number, needed: Iterable<string>): Promise<void> {
    const newest = commitName(turn, number);
    const kept = (await this.committed()).slice(-keep);
    // Another turn has begun, and it is for that one to say what is needed.
    if (kept.at(-1) !== `${newest}.json`) return;
    const used = new Set(needed);
    for (const name of kept)
      for (const { object } of filesOf((await this.manifest(name))?.entries ?? [])) used.add(object);
    for (const name of this.manifests.keys()) if (!kept.includes(name)) this.manifests.delete(name);
    const isPast = (name: string): boolean =>
      /^\d{8}\.\d{6}\./.test(name) && (name < newest || name.startsWith(newest));
    const [log, objects] = await Promise.all([this.objects.list("log"), this.objects.list("objects")]);
    await this.requireTurn(turn, log);
    const records = [...log.keys()].filter((name) => isPast(name) && !kept.includes(name) && name !== `${turn}.claim`);
    // Manifests first, so that none is ever listed without its objects.
    await this.objects.remove(records.map((name) => `log/${name}`));
    await this.objects.remove(
      [...objects.keys()].flatMap((name) => (isPast(name) && !used.has(name) ? `objects/${name}` : [])),
    );
  }

  private async requireTurn(turn: string, listing?: Map<string, number>): Promise<void> {
    if (claimsIn((listing ?? (await this.objects.list("log"))).keys()).at(-1)?.turn === turn) return;
    throw new SkyliftError(
      "conflict",
      `A later job or attempt has taken over ${this.objects.url}. Give each job that runs at the same time a store of its own.`,
    );
  }
}
