import { backoffMs } from "../../base/clock.js";
import { explain, SkyliftError } from "../../base/errors.js";
import type { Claim, Offer } from "../../plan/offer.js";
import type { Placement } from "../../plan/placement.js";
import type { Recipe } from "../../state/managed-records.js";
import { defaults } from "../../task/config.js";
import type { Cluster } from "../clusters/cluster.js";
import type { Fleet } from "../clusters/fleet.js";
import { rank, type Survey, survey } from "../clusters/planner.js";
import { Reconciler } from "../reconciler.js";

/** Nodes for one cluster. With `beside`, they are to join those that it has. */
export interface Need extends Omit<Recipe, "spec"> {
  beside?: { infra: string; machines: string[] };
}

export interface Ticket {
  priority: number;
  /** Among equal priorities, the lowest goes first. */
  order: number;
  /** All are met together, or none is. */
  needs: Need[];
  /** The managed job that counts as alive once this is granted. */
  job?: object;
  /** Stores the nodes. Nobody else can claim anything meanwhile. */
  grant(placements: Placement[]): Promise<void>;
  /** There is no room. With any code but "invalid", the ticket goes on waiting. */
  refuse(error: SkyliftError): void;
}

/** Tickets that the same machines would suit, so that only the first need ever be tried. */
interface Line {
  key: string;
  tickets: Ticket[];
  needsSlot: boolean;
  refusal?: { error: SkyliftError; until: number; times: number };
}

const surveyLifeMs = 5000;
const maxBackoffMs = 60_000;
// Tasks that ask for nothing reserve nothing, and each node costs its machine an agent.
const maxNodesPerCpu = 4;
const minNodesPerMachine = 32;

const isBefore = (a: Ticket, b: Ticket): number => b.priority - a.priority || a.order - b.order;
const surveyKey = ({ resources, config }: Need): string => JSON.stringify([resources, config]);

/** Decides whose turn it is to get nodes. What waits for room, or backs off, holds no launch slot. */
export class Scheduler {
  /** The managed jobs that have been given nodes and have not ended. */
  readonly alive = new Set<object>();
  private readonly launching = new Set<Cluster>();
  private readonly lines = new Map<string, Line>();
  private readonly lineOf = new Map<Ticket, Line>();
  private readonly surveys = new Map<string, { promise: Promise<Survey>; doneAt?: number }>();
  private readonly reconciler: Reconciler;
  private cancelTimer: (() => void) | undefined;

  constructor(private readonly fleet: Fleet) {
    this.reconciler = new Reconciler(
      fleet.context,
      () => this.step(),
      () => {},
    );
    fleet.listeners.add((cluster) => this.onCluster(cluster));
  }

  add(ticket: Ticket): void {
    const needsSlot = ticket.job !== undefined && !this.alive.has(ticket.job);
    const key = JSON.stringify([
      needsSlot,
      ticket.needs.map((need) => [surveyKey(need), need.numNodes, need.minNodes, need.roles, need.beside]),
    ]);
    const line = this.lines.get(key) ?? { key, tickets: [], needsSlot };
    this.lines.set(key, line);
    line.tickets.splice(line.tickets.findLastIndex((other) => isBefore(other, ticket) <= 0) + 1, 0, ticket);
    this.lineOf.set(ticket, line);
    this.reconciler.poke();
  }

  remove(ticket: Ticket): void {
    const line = this.lineOf.get(ticket);
    if (!line) return;
    this.lineOf.delete(ticket);
    line.tickets.splice(line.tickets.indexOf(ticket), 1);
    if (line.tickets.length === 0) this.lines.delete(line.key);
  }

  /** What keeps a ticket waiting. */
  obstacle(ticket: Ticket): string | undefined {
    const line = this.lineOf.get(ticket);
    const { max_alive, max_launching } = this.fleet.context.jobLimits();
    if (line?.needsSlot && this.alive.size >= max_alive) return `jobs.max_alive (${max_alive}) is reached`;
    if (line?.refusal) return line.refusal.error.message.split("\n")[0]?.replace(/\.( There is:)?$/, "");
    return line && this.launching.size >= max_launching
      ? `jobs.max_launching (${max_launching}) is reached`
      : undefined;
  }

  ended(job: object): void {
    if (this.alive.delete(job)) this.reconciler.poke();
  }

  /** A machine has failed, so what the providers last said is out of date. */
  distrust(): void {
    this.surveys.clear();
  }

  /** What the providers have, as of a moment ago. */
  survey(need: Need): Promise<Survey> {
    const { providers, clock } = this.fleet.context;
    const known = this.surveys.get(surveyKey(need));
    if (known && (known.doneAt === undefined || clock.now() - known.doneAt < surveyLifeMs)) return known.promise;
    for (const [key, { doneAt = Infinity }] of this.surveys)
      if (clock.now() - doneAt >= surveyLifeMs) this.surveys.delete(key);
    const entry: { promise: Promise<Survey>; doneAt?: number } = {
      promise: survey(need, providers, { ...defaults, ...need.config, warnings: [] }),
    };
    const done = (): void => {
      entry.doneAt = clock.now();
      this.reconciler.poke();
    };
    entry.promise.then(done, done);
    this.surveys.set(surveyKey(need), entry);
    return entry.promise;
  }

  /** Throws if even idle machines could not meet the needs. Gives where they would go, if that is known. */
  async check(needs: Need[]): Promise<{ placements?: Placement[]; notes: string[] }> {
    const surveys = await Promise.all(needs.map((need) => this.survey(need)));
    const notes = [...new Set(surveys.flatMap((found) => [...found.notes, ...found.unreachable]))];
    try {
      return { placements: place(needs, surveys, []), notes };
    } catch (error) {
      const { code, message } = error as SkyliftError;
      const allAnswered = surveys.every(({ unreachable }) => unreachable.length === 0);
      if (code === "no_capacity" && allAnswered && needs.length > 1) {
        throw new SkyliftError(
          "invalid",
          `The tasks of a job group run at once, and the machines cannot hold them all. ${message.replace(/\n.*$/, "")}`,
        );
      }
      if (code === "invalid" || (code === "unreachable" && !allAnswered)) throw error;
      return { notes };
    }
  }

  private onCluster(cluster: Cluster): void {
    const { manager, goal, status, endedAt } = cluster.record;
    const hasFreedRoom =
      (endedAt !== null || status === "STOPPED") && cluster.nodes.some(({ offer }) => !offer.dedicated);
    if (hasFreedRoom) for (const { refusal } of this.lines.values()) if (refusal) refusal.until = 0;
    if (manager && goal === "up" && status === "INIT") this.launching.add(cluster);
    else if (this.launching.delete(cluster) || hasFreedRoom) this.reconciler.poke();
  }

  private async step(): Promise<void> {
    const { clock } = this.fleet.context;
    this.cancelTimer?.();
    for (let line = this.nextLine(); line; line = this.nextLine()) await this.serve(line);
    const retryAt = Math.min(
      ...[...this.lines.values()].map(({ refusal }) =>
        refusal && refusal.until > clock.now() ? refusal.until : Infinity,
      ),
    );
    if (retryAt < Infinity) this.cancelTimer = clock.after(retryAt - clock.now(), () => this.reconciler.poke());
  }

  /** A line that waits for a provider's answer keeps its slots, and those behind it from the same provider's machines. */
  private nextLine(): Line | undefined {
    const { clock, jobLimits } = this.fleet.context;
    let launchSlots = jobLimits().max_launching - this.launching.size;
    let aliveSlots = jobLimits().max_alive - this.alive.size;
    const reserved = new Set<string | undefined>();
    for (const line of [...this.lines.values()].sort((a, b) =>
      isBefore(a.tickets[0] as Ticket, b.tickets[0] as Ticket),
    )) {
      const { needs } = line.tickets[0] as Ticket;
      const clouds = needs.flatMap(({ resources }) => resources.options.map(({ infra }) => infra.cloud));
      if (launchSlots <= 0) return undefined;
      if ((line.refusal?.until ?? 0) > clock.now() || (line.needsSlot && aliveSlots <= 0)) continue;
      for (const need of needs) void this.survey(need);
      const isAnswered = needs.every((need) => this.surveys.get(surveyKey(need))?.doneAt !== undefined);
      if (isAnswered && !clouds.some((cloud) => reserved.has(cloud))) return line;
      for (const cloud of clouds) reserved.add(cloud);
      launchSlots--;
      if (line.needsSlot) aliveSlots--;
    }
    return undefined;
  }

  private async serve(line: Line): Promise<void> {
    const { clock, home } = this.fleet.context;
    const ticket = line.tickets[0] as Ticket;
    try {
      const surveys = await Promise.all(ticket.needs.map((need) => this.survey(need)));
      await this.fleet.placing.run(async () => {
        if (!this.lineOf.has(ticket)) return;
        await ticket.grant(place(ticket.needs, surveys, this.fleet.claims()));
        line.refusal = undefined;
        this.remove(ticket);
      });
    } catch (cause) {
      const error = explain(cause, home);
      const times = (line.refusal?.times ?? 0) + 1;
      if (error.code === "invalid") this.remove(ticket);
      else line.refusal = { error, times, until: clock.now() + 10 * backoffMs(times, maxBackoffMs / 10) };
      // The others in the line hear of it once, so that whoever watches them learns what they wait for.
      for (const other of error.code !== "invalid" && times === 1 ? [...line.tickets] : [ticket]) other.refuse(error);
    }
  }
}

function place(needs: Need[], surveys: Survey[], earlier: Claim[]): Placement[] {
  const claims = [...earlier];
  const isCrowded = ({ machine, cpus }: Offer): boolean =>
    earlier.filter((claim) => claim.machine === machine).length >= Math.max(minNodesPerMachine, maxNodesPerCpu * cpus);
  return needs.map((need, index) => {
    const found = surveys[index] as Survey;
    const among = (suits: (offer: Offer) => boolean): Survey => ({
      ...found,
      tried: found.tried.map(({ resources, offers }) => ({ resources, offers: offers.filter(suits) })),
    });
    const { beside } = need;
    const suits = (offer: Offer): boolean =>
      !beside || (offer.infra === beside.infra && (offer.stackable || !beside.machines.includes(offer.machine)));
    let [best] = rank(need, among(suits), claims);
    try {
      if (best.nodes.some(({ offer }) => isCrowded(offer)))
        [best] = rank(
          need,
          among((offer) => suits(offer) && !isCrowded(offer)),
          claims,
        );
    } catch {
      throw new SkyliftError("no_capacity", `${best.infra} has as many nodes as it takes at once.`);
    }
    claims.push(...best.nodes.map(({ claim }) => claim));
    return best;
  });
}
