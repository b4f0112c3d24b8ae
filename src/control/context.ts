import type { Logger } from "pino";
import type { Clock } from "../base/clock.js";
import type { Provider } from "../providers/provider.js";
import type { NodeRecord } from "../state/records.js";
import type { Store } from "../state/store.js";
import type { Vault } from "../state/vault.js";
import type { Config } from "../task/config.js";
import type { Agent, AgentHandlers } from "./nodes/link.js";
import type { Stores } from "./storage/stores.js";

/** All that the reconcilers know of the world, so that a test can supply another. */
export interface Context {
  home: string;
  /** Tells this installation from others, in lower-case letters and digits. */
  installation: string;
  store: Store;
  stores: Stores;
  vault: Vault;
  clock: Clock;
  log: Pick<Logger, "info" | "warn" | "error">;
  providers: Provider[];
  timeouts(): Config["timeouts"];
  jobLimits(): Pick<Config["jobs"], "max_launching" | "max_alive">;
  /** Sends JSON, and fails unless it is accepted. */
  post(url: string, body: object): Promise<void>;
  /** A few random hex digits. */
  randomId(): string;
  /** Starts a node's agent, and gives the channel to it and the reason why that ends. */
  startAgent(
    provider: Provider,
    node: NodeRecord,
    handlers: AgentHandlers,
  ): Promise<{ agent: Agent; ended: Promise<string> }>;
}
