import { readFileSync } from "node:fs";
import { join } from "node:path";
import { replaceFile } from "../base/disk.js";
import { isDiskFull, unlessMissing } from "../base/errors.js";
import type { Assignment, Capacity, JobReport } from "../protocol/agent.js";
import type { MountUse } from "./storage/mount-table.js";

const formatVersion = 1;

/** What a later agent needs in order to carry on with a job. What the processes did is in the wrappers' files. */
export interface Journal extends Pick<JobReport, "faults" | "notices"> {
  assignment: Omit<Assignment, "secrets" | "access">;
  allotment: Capacity;
  admittedAt: number;
  port: number;
  /** `port` is that of rank 0's node, and `ports` those of all. */
  released?: { port: number; ports?: number[]; at: number };
  /** When an auxiliary node's grace period began. */
  dismissedAt?: number;
  /** `running` are the streams that had not ended by themselves when the stop began. */
  stop?: { running: string[]; timedOutAt?: number };
  mounts?: MountUse[];
  /** Its ranks here succeeded, but it ended without its last commit. */
  uncommitted?: boolean;
  /** What it wrote has been stored, as far as it can be. */
  settled?: boolean;
}

export function readJournal(jobDir: string): Journal | undefined {
  const text = unlessMissing(() => readFileSync(join(jobDir, "journal.json"), "utf8"));
  if (!text) return undefined;
  const { version, ...journal } = JSON.parse(text);
  if (version > formatVersion) throw new Error(`A newer Skylift has run jobs in ${jobDir}. Upgrade Skylift.`);
  return journal;
}

/** With `durable`, the journal outlasts a power cut, so that a restarted machine does not run the job again. */
export function writeJournal(jobDir: string, journal: Journal, { durable = false } = {}): void {
  replaceFile(join(jobDir, "journal.json"), JSON.stringify({ version: formatVersion, ...journal }), { flush: durable });
}

/** For steps that must go ahead on a full disk, such as stopping the job that filled it. */
export function updateJournal(jobDir: string, journal: Journal): void {
  try {
    writeJournal(jobDir, journal);
  } catch (error) {
    if (!isDiskFull(error)) throw error;
  }
}
