/**
 * A path below the root of a sync, one character for each byte of its name, so that names which
 * are not UTF-8 survive. The root itself is "".
 */
export type RawPath = string;

/** `stamp` changes whenever the content may have. For a link it is the target. */
export type SyncEntry = [
  path: RawPath,
  kind: "file" | "folder" | "link",
  mode: number,
  size: number,
  mtimeMs: number,
  stamp: string,
];

/** Asks for entry number `index` of an offer. With `hash`, only if the sender's content differs. */
export type SyncWant = [index: number, hash: string | null];

/** Bytes of a wanted file, in order. Null bytes mean that the receiver's content is right. */
export type SyncPiece = [path: RawPath, bytes: Uint8Array | null, last: boolean];

export interface SyncBatch {
  entries: SyncEntry[];
  done: boolean;
}

/** The side that has the files. */
export interface SyncSource {
  /** The next entries, each folder before what it holds. */
  list(): Promise<SyncBatch>;
  /** Queues `wants`, then gives the next pieces of all that is queued: none once it is all sent. */
  read(wants: [entry: SyncEntry, hash: string | null][]): Promise<SyncPiece[]>;
}

/** The side that gets them. Calls take effect in the order made. */
export interface SyncTarget {
  offer(entries: SyncEntry[]): Promise<SyncWant[]>;
  write(pieces: SyncPiece[]): Promise<void>;
  /** Removes what an earlier sync put there and this one did not offer. */
  finish(): Promise<void>;
}
