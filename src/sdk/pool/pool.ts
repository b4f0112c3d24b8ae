import { resolve } from "node:path";
import { SkyliftError } from "../../base/errors.js";
import { fileInTheWay } from "../../base/files.js";
import { resolveHome } from "../../base/home.js";
import type { SessionInfo, SessionRequest } from "../../protocol/session.js";
import { type ErrorClass, encode } from "../../protocol/values.js";
import { Job } from "../job.js";
import type { SkyliftOptions } from "../skylift.js";
import { type TaskFields, taskRequest } from "../task-request.js";
import { Transport } from "../transport.js";
import { bundle } from "./bundle.js";
import { checkOptions } from "./options.js";
import { type PoolOutput, Printer } from "./printer.js";
import { type Remote, remoteFunction } from "./remote.js";
import { type Call, Session } from "./session.js";

/** A pool, under the names that the config's `pools` has. The server checks them all. */
export interface PoolSpec
  extends Pick<
    TaskFields,
    "resources" | "setup" | "workdir" | "file_mounts" | "envs" | "secrets" | "framework" | "roles" | "checkpoint"
  > {
  /** A pool of the config's, over whose settings the rest win. */
  name?: string;
  infra?: string;
  accelerators?: string | string[] | Record<string, number>;
  cpus?: number | string;
  memory?: number | string;
  disk_size?: number | string;
  max_hourly_cost?: number;
  allocation?: "on-demand" | "spot" | "spot-if-available";
  nodes?: number | [min: number, max: number] | { min: number; max: number };
  slots?: number;
  cluster?: string;
  image?: { pip?: string[]; apt?: string[]; commands?: string[]; env?: Record<string, string>; index_url?: string };
  retries?: number;
  /** Seconds, or a time such as "10m". */
  ttl?: number | string;
  keep?: boolean;
  idle?: number | string;
}

export interface PoolOptions extends SkyliftOptions {
  /** Among several specs. */
  selection?: "first" | "cheapest";
  /** Gives up opening. */
  signal?: AbortSignal;
  /** Where what the calls leave in $SKYLIFT_OUT goes when the pool closes. */
  outputsDir?: string;
  /** These get what would go to this program's standard output and error. */
  onOutput?: (output: PoolOutput) => void;
  onMessage?: (text: string) => void;
}

const poolOptions = ["selection", "signal", "outputsDir", "onOutput", "onMessage", "home", "cwd", "config"] as const;

export interface LoadOptions {
  /** Packages to leave out of the bundle, such as native ones. The pool's `setup` must install them. */
  external?: string[];
  /** Classes whose instances are to arrive as such when a function throws them. */
  errors?: ErrorClass[];
}

/** Nodes that run a module's functions. */
export class Pool {
  private readonly transport: Transport;
  private readonly request: SessionRequest;
  private readonly printer: Printer;
  private readonly outputsDir: string | undefined;
  private session!: Session;
  private reopening: Promise<unknown> | undefined;
  private closing: Promise<void> | undefined;
  private readonly closeAtExit = (): void => void this.close();

  /** Resolves once the least number of nodes is ready. Several specs are alternatives. */
  static async open(spec: PoolSpec | PoolSpec[] = {}, options: PoolOptions = {}): Promise<Pool> {
    const specs = [spec].flat();
    if (specs.some((each) => typeof each !== "object")) {
      throw new TypeError('Pool.open takes settings, as in { infra: "local" } or { name: "train" }.');
    }
    checkOptions("Pool.open", options, poolOptions);
    const pool = new Pool(specs, options);
    const file = pool.outputsDir && fileInTheWay(pool.outputsDir);
    if (file) throw new SkyliftError("invalid", `outputsDir: ${file} is not a folder. Choose another.`);
    await pool.connect(options.signal);
    process.once("beforeExit", pool.closeAtExit);
    return pool;
  }

  private constructor(
    private readonly specs: PoolSpec[],
    private readonly options: PoolOptions,
  ) {
    const { home, cwd = ".", config, selection = "first", onOutput, outputsDir } = options;
    const { store_env, git_auth } = taskRequest({}, {}, { cwd: resolve(cwd) });
    this.transport = new Transport(resolveHome(home));
    this.printer = new Printer(onOutput);
    this.outputsDir = outputsDir === undefined ? undefined : resolve(cwd, outputsDir);
    this.request = {
      ...{ cwd: resolve(cwd), config, store_env, git_auth, selection },
      specs: specs.map((spec) => ({ ...spec })),
      runtime: { language: "node" },
    };
  }

  /** As `skylift jobs pool status` lists it; on a cluster of your own, the cluster's. */
  get name(): string {
    return this.info.name;
  }

  /** How many are ready now. */
  get nodes(): number {
    return this.info.nodes;
  }

  /** How many calls can run at once now. */
  get slots(): number {
    return this.info.slots;
  }

  /** Bundles a module, and gives its functions. The module itself runs only on the nodes. */
  async load<Module>(module: URL | string, options: LoadOptions = {}): Promise<Remote<Module>> {
    if (typeof module !== "string" && !(module instanceof URL)) {
      throw new TypeError('load takes a file that exports the functions. Write new URL("./work.js", import.meta.url).');
    }
    checkOptions("load", options, ["external", "errors"]);
    const { external = [], errors = [] } = options;
    const bundled = await bundle(module, this.request.cwd, external);
    const way = { errors, session: () => this.session, submit: (call: Call) => this.submit(call) };
    return new Proxy<Record<string, unknown>>(
      {},
      {
        get: (made, name) => {
          // `await` asks for `then`.
          if (typeof name !== "string" || name === "then") return undefined;
          if (!Object.hasOwn(made, name))
            made[name] = remoteFunction({ ...way, name, definition: encode({ ...bundled, name }) });
          return made[name];
        },
      },
    ) as Remote<Module>;
  }

  /** Stops the calls that still run, and takes the nodes down unless they are to be kept. */
  close(options: { keep?: boolean } = {}): Promise<void> {
    checkOptions("close", options, ["keep"]);
    this.closing ??= this.shut(options.keep);
    return this.closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  private get info(): SessionInfo {
    return this.session.info as SessionInfo;
  }

  private say(text: string): void {
    if (this.options.onMessage) this.options.onMessage(text);
    else process.stderr.write(`skylift: ${text}\n`);
  }

  private async connect(signal?: AbortSignal): Promise<void> {
    signal?.throwIfAborted();
    const session = new Session(await this.transport.upgrade("/v1/sessions", "skylift-session"), this.request, {
      printer: this.printer,
      onNotice: (text) => this.say(text),
      resubmit: (calls) => {
        for (const call of calls) this.submit(call);
      },
    });
    const giveUp = (): void => void session.close(undefined);
    signal?.addEventListener("abort", giveUp);
    if (signal?.aborted) giveUp();
    await session.ready;
    signal?.removeEventListener("abort", giveUp);
    signal?.throwIfAborted();
    if (!session.info) {
      throw (
        session.error ?? new SkyliftError("unreachable", "The server stopped while the pool was opening. Try again.")
      );
    }
    this.session = session;
  }

  private submit(call: Call): void {
    const { session } = this;
    if (this.closing || (session.isOver && session.end)) {
      call.onFailure(session.error ?? new SkyliftError("invalid", "The pool is closed. Open another."));
    } else if (session.isOver) {
      this.reopening ??= this.connect().finally(() => (this.reopening = undefined));
      this.reopening.then(() => this.submit(call), call.onFailure);
    } else session.submit(call);
  }

  private async shut(keep: boolean | undefined): Promise<void> {
    process.off("beforeExit", this.closeAtExit);
    await this.reopening?.catch(() => {});
    const { session, transport } = this;
    const hasFailed = session.isOver;
    await session.close(keep);
    if (!session.end && !(keep ?? this.specs[this.info.choice]?.keep)) {
      // The server went away, and has left the pool to its time to live.
      await transport.json("POST", "/v1/pools/down", { name: this.name }).catch((error: SkyliftError) => {
        if (error.code !== "not_found") throw error;
      });
    }
    const { outputsDir } = this;
    for (const { cluster, cluster_id, job } of session.end?.outputs ?? []) {
      if (outputsDir === undefined)
        this.say(`To get what the calls left in $SKYLIFT_OUT: skylift download ${cluster} ${job}`);
      else await new Job(transport, cluster, job, cluster_id).download(outputsDir);
    }
    if (session.end?.kept) this.say(session.end.kept);
    if (session.error && !hasFailed) throw session.error;
  }
}
