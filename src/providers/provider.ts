import type { Offer } from "../plan/offer.js";
import type { ResourceField } from "../plan/support.js";
import type { Config } from "../task/config.js";
import type { Infra } from "../task/infra.js";
import type { Shell } from "./shell.js";

/** What a provider has at a place, and the parts of that place that it could not ask. */
export interface Listing {
  offers: Offer[];
  unreachable: { infra: string; host: string; reason: string }[];
}

/** A node as its provider made it. It is stored, so it must survive JSON. */
export interface Machine {
  /** Where the cluster's other nodes reach it. */
  ip: string;
  /** The provider's own way to find it again. */
  handle: unknown;
  /** An ssh_config block that logs in to it. */
  sshEntry?: string;
}

/** A shell on a node, and what the provider knows about the place. */
export interface Connection {
  shell: Shell;
  /** The folder for Skylift's files, if not ~/.skylift. */
  baseDir?: string;
  /** A Node.js known to be there. */
  nodeProgram?: string;
  /** Jobs should get the environment that the account's rc files make. */
  readsProfile?: boolean;
}

/**
 * Makes, reaches and destroys nodes. Every call is safe to repeat, and fails with a SkyliftError
 * whose code says what to do next. The rest, from starting the agent on, is the same for all.
 */
export interface Provider {
  readonly name: string;
  /** The optional fields of `resources` that it acts on. */
  readonly honours: readonly ResourceField[];
  /** It is never chosen unasked while another provider is set up. */
  readonly lastResort?: boolean;
  /** Its nodes see the server's files. */
  readonly sharesDisk?: boolean;
  /** The store in its own cloud, which its nodes use where a task names none. */
  readonly objectStore?: "s3" | "gcs" | "azure" | "ibm";
  /** Undefined if it can be chosen unasked; otherwise how to set it up. */
  check(config: Config): string | undefined;
  offers(infra: Infra, config: Config): Promise<Listing>;
  /** The same node `id` gives the same machine. `alias` is its name for `ssh`. */
  create(offer: Offer, node: { id: string; alias: string }): Promise<Machine>;
  /** A machine that is gone already counts as destroyed. */
  destroy(machine: Machine): Promise<void>;
  /**
   * For a provider that makes machines: all that it has for this installation, by their nodes' ids. One that `create`
   * has given is listed until it is gone. `preemptAt` is when it will be taken away.
   */
  list?(): Promise<{ id: string; machine: Machine; preemptAt?: number }[]>;
  connect(machine: Machine): Promise<Connection>;
  /** The command line that runs `command` on the node from the user's terminal. */
  loginCommand(machine: Machine, command: string[], options: { tty: boolean }): string[];
}
