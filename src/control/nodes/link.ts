import { backoffMs, sleep } from "../../base/clock.js";
import { explain, SkyliftError } from "../../base/errors.js";
import { formatDuration } from "../../base/format.js";
import type { AgentCalls, ServerCalls } from "../../protocol/agent.js";
import type { Channel, Handlers } from "../../protocol/channel.js";
import type { Provider } from "../../providers/provider.js";
import type { NodeRecord } from "../../state/records.js";
import type { Context } from "../context.js";

export type Agent = Pick<
  Channel<AgentCalls, ServerCalls>,
  "call" | "notify" | "tunnel" | "close" | "closed" | "isOpen" | "bytesReceived"
>;
export type AgentHandlers = Handlers<ServerCalls>;

export interface LinkOwner {
  hello(): Omit<Parameters<AgentCalls["hello"]>[0], "capacity">;
  handlers(): AgentHandlers;
  /** The link has come up or gone down, or a try has failed. */
  onChange(): void;
}

const maxBackoffMs = 5000;
const helloTimeoutMs = 60_000;
const probeTimeoutMs = 5000;
const maxSilentBeats = 3;
const shortLifeMs = 1000;
const toleratedShortLives = 2;

/** The server's connection to one node. It is made on demand, and whoever needs it asks again after a failure. */
export class Link {
  /** Why the last try failed, and since when tries have been failing. */
  trouble: { error: SkyliftError; since: number; tries: number } | undefined;
  connectedAt = 0;
  /** Why jobs should wait for it no longer, and whether its provider has said that the machine is gone. */
  writtenOff: string | undefined;
  isGone = false;
  private current: Agent | undefined;
  private ended: Promise<unknown> = Promise.resolve();
  private attempt: Promise<Agent> | undefined;
  /** Counts `close` calls, so that a try begun before one does not outlive it. */
  private epoch = 0;
  /** How many connections in a row broke just after they were made. Redialling those at once would spin. */
  private shortLives = 0;
  private clockOffset = 0;
  private heard = { bytes: 0, beatsAgo: 0 };

  constructor(
    private readonly context: Context,
    private readonly provider: Provider,
    readonly node: NodeRecord,
    private readonly owner: LinkOwner,
  ) {}

  get agent(): Agent | undefined {
    return this.current?.isOpen ? this.current : undefined;
  }

  /** Such as "node 1 (gpu-2)". */
  get name(): string {
    return `node ${this.node.rank} (${this.node.offer.host})`;
  }

  get isOverdue(): boolean {
    const { clock, timeouts } = this.context;
    return this.trouble !== undefined && clock.now() - this.trouble.since >= timeouts().node_lost;
  }

  get silence(): string {
    return `it did not answer for ${formatDuration(this.context.timeouts().node_lost)}`;
  }

  writeOff(reason: string, { isGone = false } = {}): void {
    if (this.isGone) return;
    [this.writtenOff, this.isGone] = [reason, isGone];
    if (isGone) this.current?.close("its machine is gone");
    this.owner.onChange();
  }

  /** The agent, or the result of one try to reach it. */
  connect(): Promise<Agent> {
    if (this.agent) return Promise.resolve(this.agent);
    this.attempt ??= this.open().finally(() => {
      this.attempt = undefined;
      this.owner.onChange();
    });
    return this.attempt;
  }

  /** Has a try made if none is under way. The owner hears how it went. */
  want(): void {
    if (!this.agent && !this.isGone) this.connect().catch(() => {});
  }

  /** Finds out whether the node answers now, which `trouble` then tells. */
  async probe(): Promise<void> {
    const { agent } = this;
    const cancel = this.context.clock.after(probeTimeoutMs, () => agent?.close("its agent stopped answering"));
    await agent?.call("ping", null).catch(() => {});
    cancel();
    await this.connect().catch(() => {});
  }

  /** Called at a steady pace while jobs run. Drops an agent that has hung, so that a new one takes over. */
  heartbeat(): void {
    const { agent } = this;
    if (!agent) return;
    this.heard = {
      bytes: agent.bytesReceived,
      beatsAgo: agent.bytesReceived === this.heard.bytes ? this.heard.beatsAgo + 1 : 0,
    };
    if (this.heard.beatsAgo >= maxSilentBeats) agent.close("its agent stopped answering");
    else agent.call("ping", null).catch(() => {});
  }

  /** A time of the node's on the server's clock. */
  serverTime(nodeTime: number): number {
    return nodeTime - this.clockOffset;
  }

  /** Has the agent end everything on the node, and sees it go. Gives the results that only the node has. */
  async shutDown(how: Omit<Parameters<AgentCalls["shutdown"]>[0], "graceMs">): Promise<string[]> {
    const agent = await this.connect();
    const unstored = await agent.call("shutdown", { ...how, graceMs: this.context.timeouts().cancel_grace });
    const cancel = this.context.clock.after(probeTimeoutMs, () => agent.close("its agent did not exit"));
    await agent.closed;
    cancel();
    return unstored;
  }

  /** Resolves once the process that carried the connection has ended. */
  async close(): Promise<void> {
    this.epoch++;
    this.trouble = undefined;
    this.current?.close("the connection was closed");
    await this.ended;
  }

  private async open(): Promise<Agent> {
    const { clock, home, log } = this.context;
    const epoch = this.epoch;
    const since = this.trouble?.since ?? clock.now();
    const failures = this.trouble?.tries ?? this.shortLives - toleratedShortLives;
    if (failures > 0) await sleep(backoffMs(failures, maxBackoffMs), clock);
    const checkWanted = (): void => {
      if (epoch !== this.epoch) throw new SkyliftError("unreachable", "the connection was closed");
    };
    try {
      checkWanted();
      const { agent, ended } = await this.context.startAgent(this.provider, this.node, this.owner.handlers());
      const cancelTimeout = clock.after(helloTimeoutMs, () => agent.close("its agent did not answer"));
      try {
        checkWanted();
        await this.greet(agent);
        checkWanted();
      } catch (error) {
        const broke = !agent.isOpen;
        agent.close("the greeting failed");
        throw broke ? new SkyliftError("unreachable", await ended) : error;
      } finally {
        cancelTimeout();
      }
      [this.current, this.ended, this.trouble, this.connectedAt] = [agent, ended, undefined, clock.now()];
      void agent.closed.then(() => {
        const diedYoung = epoch === this.epoch && clock.now() - this.connectedAt < shortLifeMs;
        this.shortLives = diedYoung ? this.shortLives + 1 : 0;
        this.owner.onChange();
      });
      return agent;
    } catch (cause) {
      const { code, message } = explain(cause, home);
      const error = new SkyliftError(
        code,
        `Cannot ${code === "unreachable" ? "reach" : "use"} ${this.name}: ${message}`,
      );
      if (error.message !== this.trouble?.error.message) log.warn({ node: this.node.id }, error.message);
      if (epoch === this.epoch) this.trouble = { error, since, tries: (this.trouble?.tries ?? 0) + 1 };
      throw error;
    }
  }

  private async greet(agent: Agent): Promise<void> {
    const { clock, store } = this.context;
    const { home } = await agent.call("hello", { ...this.owner.hello(), capacity: this.node.capacity });
    const sent = clock.now();
    const nodeTime = await agent.call("ping", null);
    const received = clock.now();
    // A difference that the round trip could explain is taken as none.
    this.clockOffset = nodeTime >= sent && nodeTime <= received ? 0 : nodeTime - (sent + received) / 2;
    if (home !== this.node.home) await store.updateNode(this.node, { home });
  }
}
