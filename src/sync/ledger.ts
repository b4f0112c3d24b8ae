import { mkdirSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { Packr } from "msgpackr/pack";
import { replaceFile } from "../base/disk.js";
import { unlessMissing } from "../base/errors.js";
import type { RawPath } from "../protocol/sync.js";

/** What syncs have put in a place. For a file: the stamps of the original and of the copy, joined by a space. */
export type Ledger = Map<RawPath, string>;

const formatVersion = 1;
const packr = new Packr({ useRecords: false });

/** A ledger that cannot be read is empty: every file is then compared by content. */
export function readLedger(file: string): Ledger {
  const bytes = unlessMissing(() => readFileSync(file));
  try {
    const [version, paths, stamps] = packr.unpack(bytes ?? Buffer.alloc(0)) as [number, string[], string[]];
    return new Map(version === formatVersion ? paths.map((path, at) => [path, stamps[at] ?? ""]) : []);
  } catch {
    return new Map();
  }
}

export function writeLedger(file: string, ledger: Ledger): void {
  mkdirSync(dirname(file), { recursive: true });
  replaceFile(file, packr.pack([formatVersion, [...ledger.keys()], [...ledger.values()]]));
}
