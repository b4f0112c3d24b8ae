import { sleep } from "../../base/clock.js";
import { Signal } from "../../base/signal.js";
import type { AgentCalls } from "../../protocol/agent.js";
import type { FrameSink } from "../../protocol/frames.js";
import { Line } from "../../protocol/line.js";
import type { WorkerHello } from "../../protocol/session.js";
import type { Agent, Link } from "../nodes/link.js";

export interface WorkerOwner extends FrameSink {
  /** A new process has taken the place of `earlier`, if there was one. */
  onWorker(worker: Worker, earlier: Worker | undefined): void;
  /** The connection has come or gone, or has room for more. */
  onChange(): void;
}

/** One process. */
export interface Worker extends WorkerHello {
  line: Line;
}

const redialMs = 50;
const maxHelloBytes = 4096;
let lastTunnel = 0;

/** Keeps the server connected to whichever worker process a rank has, across crashes, new agents and cut links. */
export class WorkerLink {
  worker: Worker | undefined;
  private current: { agent: Agent; tunnel: number; close(): void } | undefined;
  private isOver = false;
  private readonly changed = new Signal();

  constructor(
    readonly node: Link,
    private readonly job: number,
    private readonly rank: number,
    private readonly owner: WorkerOwner,
  ) {
    void this.keepDialling();
  }

  close(): void {
    this.isOver = true;
    this.current?.close();
    this.changed.notify();
  }

  /** Returns once `worker` can read all that it has been sent, and all that it had written has arrived; or once it is gone. */
  async barrier(worker: Worker): Promise<void> {
    for (;;) {
      await this.changed.until(
        () => this.isOver || this.worker !== worker || (worker.line.isConnected && worker.line.received >= worker.sent),
      );
      const { current } = this;
      if (this.isOver || this.worker !== worker) return;
      worker.line.flush();
      await current?.agent.call("flushTunnel", { tunnel: current.tunnel }).catch(() => {});
      if (this.current === current && worker.line.isConnected) return;
    }
  }

  /** Tries until the node has been told, or the worker is gone. */
  async signal(worker: Worker, signal: Parameters<AgentCalls["signalWorker"]>[0]["signal"]): Promise<void> {
    for (; !this.isOver && this.worker === worker; await sleep(redialMs)) {
      const told = this.node.agent?.call("signalWorker", { job: this.job, pid: worker.pid, signal });
      if ((await told?.catch(() => undefined)) === null) return;
    }
  }

  private async keepDialling(): Promise<void> {
    while (!this.isOver) {
      // The job's queue has the node dialled again.
      const { agent } = this.node;
      if (!agent || !(await this.dial(agent))) await sleep(redialMs);
    }
  }

  /** Resolves when the connection has ended, with whether a worker had answered. */
  private dial(agent: Agent): Promise<boolean> {
    return new Promise((resolve) => {
      let [greeting, line] = [Buffer.alloc(0), undefined as Line | undefined];
      const close = (): void => {
        tunnel.close();
        if (this.current !== current) return;
        this.current = undefined;
        this.worker?.line.detach();
        if (!this.isOver) this.owner.onChange();
        resolve(line !== undefined);
      };
      const greet = (bytes: Buffer): void => {
        greeting = Buffer.concat([greeting, bytes]);
        if (greeting.length > maxHelloBytes) throw new Error("not a worker's greeting");
        if (greeting.at(-1) === 10)
          line = this.greet(JSON.parse(greeting.toString()), (pieces) => tunnel.write(pieces));
      };
      const onBytes = (bytes: Buffer): void => {
        try {
          const wasBehind = line !== undefined && line.received < (this.worker?.sent ?? 0);
          if (line) line.receive(bytes);
          else greet(bytes);
          if (wasBehind) this.changed.notify();
        } catch {
          // User code has written to the worker's socket. Only a new worker can mend that.
          if (this.worker) void this.signal(this.worker, "SIGKILL");
          close();
        }
      };
      const current = { agent, tunnel: ++lastTunnel, close };
      const tunnel = agent.tunnel(current.tunnel, { onBytes, onClose: close });
      this.current = current;
      agent.call("openTunnel", { job: this.job, rank: this.rank, tunnel: current.tunnel }).catch(close);
    });
  }

  private greet(hello: WorkerHello, write: (pieces: Uint8Array[]) => void): Line {
    const earlier = this.worker;
    const worker =
      earlier?.life === hello.life ? earlier : { ...hello, line: new Line(this.owner, () => this.owner.onChange()) };
    const reply = Buffer.alloc(8);
    reply.writeDoubleLE(worker.line.received);
    write([reply]);
    worker.line.attach(write, hello.received);
    [this.worker, worker.sent] = [worker, hello.sent];
    if (worker !== earlier) this.owner.onWorker(worker, earlier);
    this.owner.onChange();
    this.changed.notify();
    return worker.line;
  }
}
