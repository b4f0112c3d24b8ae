// What the server and an agent say to each other about stores, mounts and checkpoints.

/** How rclone reaches a store. It holds secrets, so it travels only sealed, or in rclone's environment. */
export interface Remote {
  settings: Record<string, string | undefined>;
  /** What to change in order to read a public bucket with no credentials. */
  anonymous?: Record<string, string>;
  /** Variables for rclone itself. */
  env?: Record<string, string | undefined>;
  /** How the user supplies or renews the credentials. */
  advice: string;
}

/** A node's way to a store. With neither key, it is the built-in store, reached through the server. */
export interface Access {
  remote?: Remote;
  /** The built-in store's folder, for a node on the server's own disk. */
  folder?: string;
}

export interface Mount {
  destination: string;
  url: string;
  mode: "MOUNT" | "MOUNT_CACHED" | "COPY";
  readOnly: boolean;
  /** rclone's flags for MOUNT_CACHED, without their dashes. */
  tuning?: Record<string, string | number>;
}

export interface MountOrder extends Mount {
  access: Access;
  /** Other nodes of the cluster have it too. */
  shared: boolean;
}

export interface FolderEntry {
  name: string;
  /** Null for a folder. */
  size: number | null;
  mtimeMs: number;
}

/** The built-in store. A path starts with a store's name. What is missing gives the error "not_found". */
export interface FolderCalls {
  statStored(params: { path: string }): FolderEntry;
  /** The next names after `after`, in order. Empty at the end. */
  listStored(params: { path: string; after: string }): FolderEntry[];
  readStored(params: { path: string; offset: number; length: number }): Uint8Array;
  /** Adds to a draft. The `last` piece, sent once the others are in, puts the file in place, whole and durable. */
  writeStored(params: { path: string; draft: string; offset: number; bytes: Uint8Array; last: boolean }): null;
  makeStoredFolder(params: { path: string }): null;
  moveStored(params: { path: string; to: string }): null;
  removeStored(params: { path: string }): null;
}

export interface CheckpointSpec {
  store: string;
  /** Where to start from while `store` has no checkpoint. */
  from?: string;
  keep: number;
  autoMs?: number;
  /** Who writes. Of one writer's attempts, only the latest may commit. */
  writer: string;
  attempt: number;
}

/** A file, folder or link of a checkpoint. */
export type CheckpointEntry = { path: string } & (
  | { kind: "file"; size: number; mode: number; sha256: string; object: string }
  | { kind: "folder" }
  | { kind: "link"; target: string }
);

/** What one node has. `since` is the commit that first saw an entry as it is now: 0 if it is as it was restored. */
export type NodeEntry = CheckpointEntry & { since: number };

/** What the job's first node, which leads every commit, asks of each node, and `commit`, which they ask of it. */
export interface CheckpointCalls {
  /** Fills the folder from a manifest, or empties it. Gives what is damaged, if anything is. */
  restore(params: { source: "store" | "from"; manifest: string | null }): string | null;
  /** With `quiet`, gives false rather than take a folder that has changed since `activity`. */
  snapshot(params: { turn: string; number: number; quiet: boolean }): boolean;
  upload(params: null): NodeEntry[];
  activity(params: null): { changed: boolean; quiet: boolean };
  /** Waits for the node's ranks to end. */
  succeeded(params: null): boolean;
  /** Moves the folder to where it outlasts the job, and gives that place. */
  keep(params: null): string;
  /** Gives the commit's number. */
  commit(params: { wait: boolean }): number;
}

export interface CheckpointCall {
  job: number;
  method: keyof CheckpointCalls;
  params: unknown;
}
