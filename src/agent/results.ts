// Results that could not be stored wait in the cluster's home, and keep the node from being deleted.
import { readdirSync, renameSync } from "node:fs";
import { join } from "node:path";
import { unlessMissing } from "../base/errors.js";

const prefixes = { out: "unfetched-outputs-", checkpoint: "unstored-checkpoint-" };

export type ResultFolder = keyof typeof prefixes;

/** Safe to repeat. Gives the place. */
export function keepResults(home: string, jobDir: string, job: number, folder: ResultFolder): string {
  unlessMissing(() => renameSync(join(jobDir, folder), join(home, prefixes[folder] + job)));
  return `~/${prefixes[folder]}${job}`;
}

export function keptResults(home: string): string[] {
  const isKept = (name: string): boolean => Object.values(prefixes).includes(name.replace(/\d+$/, ""));
  return (unlessMissing(() => readdirSync(home)) ?? []).filter(isKept).map((name) => `~/${name}`);
}
