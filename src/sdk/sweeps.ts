import type { SweepInfo, SweepSubmission } from "../protocol/managed.js";
import { type Caller, relayRemarks, type SubmitOptions, type TaskInput, taskRequest } from "./task-request.js";
import { readJson, type Transport } from "./transport.js";

/** A search over a task's parameters. It goes on whether or not anything holds on to this. */
export class Sweep {
  /** @internal */
  constructor(
    private readonly transport: Transport,
    readonly name: string,
    private readonly id: number,
  ) {}

  status(): Promise<SweepInfo> {
    return this.statusAfter(undefined);
  }

  /** Its status now, and again as trials end, at most four times a second, until it has ended. */
  async *updates({ signal }: { signal?: AbortSignal } = {}): AsyncGenerator<SweepInfo> {
    for (let after: number | undefined; ; ) {
      const sweep = await this.statusAfter(after, signal);
      yield sweep;
      if (sweep.ended_at !== null) return;
      after = sweep.ended_trials;
    }
  }

  /** Resolves when it has ended, however it ended. */
  async wait({ signal }: { signal?: AbortSignal } = {}): Promise<SweepInfo> {
    for (;;) {
      const sweep = await this.statusAfter(Number.MAX_SAFE_INTEGER, signal);
      if (sweep.ended_at !== null) return sweep;
    }
  }

  /** Resolves once its trials have ended and its nodes are gone. */
  cancel(): Promise<SweepInfo> {
    return this.transport.json("POST", "/v1/sweeps/cancel", { name: this.name, id: this.id });
  }

  private statusAfter(after: number | undefined, signal?: AbortSignal): Promise<SweepInfo> {
    const body = { name: this.name, id: this.id, after };
    return this.transport.call({ method: "POST", path: "/v1/sweeps/status", body, signal }, readJson<SweepInfo>);
  }
}

export class Sweeps {
  /** @internal */
  constructor(
    private readonly transport: Transport,
    private readonly caller: () => Caller,
  ) {}

  /** The task needs `sweep`. Resolves once the sweep is recorded, with its files as they are now. */
  async launch(task: TaskInput, options: SubmitOptions & { webhook?: string } = {}): Promise<Sweep> {
    const request = { ...taskRequest(task, options, this.caller()), webhook: options.webhook };
    const { name, id } = relayRemarks(
      await this.transport.json<SweepSubmission>("POST", "/v1/sweeps", request),
      options,
    );
    return new Sweep(this.transport, name, id);
  }

  /** The newest of that name. */
  async get(name: string): Promise<Sweep> {
    return new Sweep(
      this.transport,
      name,
      (await this.transport.json<SweepInfo>("POST", "/v1/sweeps/status", { name })).id,
    );
  }

  /** Newest first. */
  list(): Promise<SweepInfo[]> {
    return this.transport.json("GET", "/v1/sweeps");
  }
}
