import { type Clock, sleep } from "../../src/base/clock.js";
import { SkyliftError } from "../../src/base/errors.js";
import type { Context } from "../../src/control/context.js";
import type { Agent } from "../../src/control/nodes/link.js";
import type { Offer } from "../../src/plan/offer.js";
import type { Provider } from "../../src/providers/provider.js";
import { type Programs, SimNode } from "./node.js";

export interface Host {
  name: string;
  nodes: Map<string, SimNode>;
  /** Until then nothing gets through, though what runs there runs on. */
  cutUntil: number;
  preemptAt?: number;
  connections: Set<() => void>;
}

/** How the world misbehaves. */
export interface Weather {
  /** How long something takes that usually takes up to `ms`. */
  delay(ms: number): number;
  strikes(fault: "no capacity" | "lost reply" | "failed call"): boolean;
}

const unreachable = (why: string): SkyliftError => new SkyliftError("unreachable", why);

/** A cloud that makes a machine for each node, or with `fixedHosts` that many shared machines of two GPUs, as over SSH. */
export class Machines {
  readonly hosts = new Map<string, Host>();

  constructor(
    private readonly clock: Clock,
    private readonly weather: Weather,
    private readonly programs: Programs,
    readonly fixedHosts = 0,
  ) {
    for (let number = 0; number < fixedHosts; number++) this.addHost(`host-${number}`);
  }

  /** The nodes that cost something, or that have work left on them. */
  get leftovers(): string[] {
    return [...this.hosts.values()].flatMap(({ name, nodes }) =>
      this.fixedHosts === 0
        ? name
        : [...nodes.values()].flatMap((node) => (!node.isErased && node.setups + node.jobs.size > 0 ? node.id : [])),
    );
  }

  /** A cloud's machine is gone for good. A fixed one is back after `downMs`. */
  kill(host: Host, downMs = 0): void {
    for (const node of host.nodes.values()) node.crash();
    if (this.fixedHosts === 0) this.hosts.delete(host.name);
    this.cut(host, downMs);
  }

  cut(host: Host, ms: number): void {
    host.cutUntil = Math.max(host.cutUntil, this.clock.now() + ms);
    for (const drop of [...host.connections]) drop();
  }

  /** What one server sees. Once `isAlive` is false, nothing that it asks is done or answered. */
  seenBy(isAlive: () => boolean): Pick<Context, "providers" | "startAgent"> {
    const { clock, weather, hosts } = this;
    const call = async <T>(usualMs: number, effect: () => T): Promise<T> => {
      if (!isAlive()) await new Promise(() => {});
      await sleep(weather.delay(usualMs), clock);
      if (weather.strikes("failed call")) throw unreachable("the call failed");
      const result = effect();
      await sleep(weather.delay(usualMs), clock);
      if (weather.strikes("lost reply")) throw unreachable("the reply was lost");
      return result;
    };
    const machineOf = ({ name }: Host) => ({ ip: name, handle: name });
    const offerOf = (name: string): Offer => ({
      ...{
        provider: "sim",
        infra: "sim",
        host: name,
        machine: name,
        cpus: 8,
        memoryGb: 32,
        hourlyCost: 0,
        details: null,
      },
      ...{ stackable: this.fixedHosts === 0, dedicated: this.fixedHosts === 0 },
      gpus: ["0", "1"].map((id) => ({ id, name: "L4", memoryGb: 24, busy: false })),
    });
    const common = {
      name: "sim",
      honours: [],
      check: () => undefined,
      connect: () => Promise.reject(new Error("Agents are started directly")),
      loginCommand: () => [],
    };
    const fixed: Provider = {
      ...common,
      offers: async () => {
        await sleep(weather.delay(300), clock);
        const [up, down] = [true, false].map((wanted) =>
          [...hosts.values()].filter((host) => this.isUp(host) === wanted),
        );
        return {
          offers: (up ?? []).map(({ name }) => offerOf(name)),
          unreachable: (down ?? []).map(({ name }) => ({ infra: "sim", host: name, reason: "it does not answer" })),
        };
      },
      create: async ({ host }) => machineOf(hosts.get(host) as Host),
      destroy: async () => {},
    };
    const cloud: Provider = {
      ...common,
      offers: () => sleep(weather.delay(300), clock).then(() => ({ offers: [offerOf("cloud")], unreachable: [] })),
      create: (_, { id }) =>
        call(5000, () => {
          if (weather.strikes("no capacity")) throw new SkyliftError("no_capacity", "The zone is full.");
          return machineOf(hosts.get(id) ?? this.addHost(id));
        }),
      destroy: ({ handle }) =>
        call(500, () => {
          const host = hosts.get(String(handle));
          if (host) this.kill(host);
        }),
      list: () =>
        call(2000, () =>
          [...hosts.values()].map((host) => ({ id: host.name, machine: machineOf(host), preemptAt: host.preemptAt })),
        ),
    };
    return {
      providers: [this.fixedHosts > 0 ? fixed : cloud],
      startAgent: async (_, { id, machine }, handlers) => {
        await sleep(weather.delay(300), clock);
        const host = hosts.get(String(machine?.handle));
        if (!isAlive()) await new Promise(() => {});
        if (!host || !this.isUp(host)) throw unreachable("it does not answer");
        const node = host.nodes.get(id) ?? new SimNode(id, host.name, clock, this.programs);
        host.nodes.set(id, node);
        const agent = this.connect(host, node, (report) => handlers.report(report), isAlive);
        return { agent, ended: agent.closed.then(({ message }) => message) };
      },
    };
  }

  private isUp(host: Host): boolean {
    return this.clock.now() >= host.cutUntil;
  }

  private addHost(name: string): Host {
    const host = { name, nodes: new Map(), cutUntil: 0, connections: new Set<() => void>() };
    this.hosts.set(name, host);
    return host;
  }

  /** Messages keep their order. When the line drops those under way are lost, and the server learns of it only later. */
  private connect(
    host: Host,
    node: SimNode,
    onReport: NonNullable<SimNode["onReport"]>,
    isAlive: () => boolean,
  ): Agent {
    const { clock, weather } = this;
    const open = new Set<(error: Error) => void>();
    let [carries, reason] = [true, undefined as SkyliftError | undefined];
    let onClosed: (error: SkyliftError) => void;
    const arrivals = { up: 0, down: 0 };
    const send = <T>(way: "up" | "down", message: T, deliver: (message: T) => void): void => {
      if (!isAlive()) return;
      const copy = structuredClone(message);
      arrivals[way] = Math.max(arrivals[way], clock.now() + Math.ceil(weather.delay(20)));
      clock.after(arrivals[way] - clock.now(), () => {
        if (!carries || (way === "up" && !isAlive())) return;
        agent.bytesReceived += Number(way === "up");
        deliver(copy);
      });
    };
    const drop = (): void => {
      carries = false;
      host.connections.delete(drop);
      clock.after(weather.delay(5000), () => isAlive() && agent.close("the connection broke"));
    };
    const handlers = node.handlers(() => clock.after(1, () => send("up", null, () => agent.close("its agent ended"))));
    const call = (method: string, params: unknown): Promise<never> =>
      new Promise((resolve, reject) => {
        if (reason) throw reason;
        open.add(reject);
        send("down", params, async (received) => {
          try {
            const result = await (handlers[method as "ping"] as (given: unknown) => never)(received);
            send("up", result, resolve);
          } catch (error) {
            if (!(error instanceof SkyliftError)) throw error;
            send("up", null, () => reject(error));
          }
          send("up", null, () => open.delete(reject));
        });
      });
    const agent = {
      call,
      notify: (method: string, params: unknown) => void call(method, params).catch(() => {}),
      tunnel() {
        throw new Error("No simulated job has function workers");
      },
      isOpen: true,
      bytesReceived: 0,
      closed: new Promise<SkyliftError>((resolve) => (onClosed = resolve)),
      close(why: string) {
        if (reason) return;
        [reason, carries, agent.isOpen] = [unreachable(why), false, false];
        host.connections.delete(drop);
        for (const reject of open) reject(reason);
        onClosed(reason);
      },
    };
    host.connections.add(drop);
    node.onReport = (report) => send("up", report, onReport);
    return agent;
  }
}
