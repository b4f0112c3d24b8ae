import { closeSync, constants, ftruncateSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { unlessMissing } from "../base/errors.js";
import type { NodeDir } from "./node-dir.js";

/** Gives the cluster's jobs an /etc/hosts of their own, with `lines` added. Gives false where the node cannot. */
export function setHosts(node: NodeDir, lines: string): boolean {
  let place: string;
  try {
    place = node.mounts.resolve("/etc/hosts", () => {});
  } catch {
    return false;
  }
  const text = Buffer.from(`${unlessMissing(() => readFileSync("/etc/hosts", "utf8")) ?? ""}\n${lines}`);
  // In place, since running jobs have this very file mounted.
  const fd = openSync(place, constants.O_WRONLY | constants.O_CREAT, 0o644);
  try {
    writeFileSync(fd, text);
    ftruncateSync(fd, text.length);
  } finally {
    closeSync(fd);
  }
  return true;
}
