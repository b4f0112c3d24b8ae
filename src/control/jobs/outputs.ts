import { chmodSync, existsSync, lstatSync, mkdirSync, readdirSync, readlinkSync, renameSync } from "node:fs";
import { join } from "node:path";
import { removeTree } from "../../base/files.js";
import { formatList } from "../../base/format.js";
import { exportsFolder } from "../../protocol/agent.js";
import type { JobFiles } from "../../state/job-files.js";
import { hashFile } from "../../sync/content.js";
import { onDisk, toRaw, toText } from "../../sync/raw-path.js";

/** Where a node's outputs arrive before they join the others'. */
export function arrivalDir(files: JobFiles, node: number): string {
  return `${files.outputs}.node-${node}`;
}

/**
 * Moves the nodes' outputs into one folder. Where two differ, the lower node keeps the name and the
 * other gets ".node-N" after it. Gives the names so made. Safe to repeat.
 */
export async function mergeOutputs(files: JobFiles, nodes: readonly number[]): Promise<string[]> {
  const renamed: string[] = [];
  const into = toRaw(files.outputs);
  for (const node of nodes) {
    const from = toRaw(arrivalDir(files, node));
    const merge = async (path: string): Promise<void> => {
      const [source, target] = [onDisk(from, path), onDisk(into, path)];
      const [arrived, present] = [lstatSync(source), lstatSync(target, { throwIfNoEntry: false })];
      if (arrived.isDirectory()) chmodSync(source, arrived.mode | 0o700);
      if (!present) return renameSync(source, target);
      if (arrived.isDirectory() && present.isDirectory()) {
        chmodSync(target, present.mode | 0o700);
        for (const name of readdirSync(source, "latin1")) await merge(path === "" ? name : `${path}/${name}`);
        return;
      }
      if (arrived.isSymbolicLink() && present.isSymbolicLink() && readlinkSync(source) === readlinkSync(target)) return;
      if (
        arrived.isFile() &&
        present.isFile() &&
        arrived.size === present.size &&
        (await hashFile(source)) === (await hashFile(target))
      ) {
        return;
      }
      const spare = `${path}.node-${node}`;
      if (!existsSync(onDisk(into, spare))) renameSync(source, onDisk(into, spare));
      renamed.push(toText(spare));
    };
    if (existsSync(onDisk(from))) await merge("");
    await removeTree(arrivalDir(files, node));
  }
  if (existsSync(join(files.outputs, exportsFolder))) {
    await removeTree(files.exports);
    renameSync(join(files.outputs, exportsFolder), files.exports);
  }
  return renamed;
}

export function renamedNotice(renamed: readonly string[]): string {
  return `Nodes wrote different files of one name to $SKYLIFT_OUT. The others are kept as ${formatList(renamed)}.`;
}

/** Moves other jobs' outputs into the first's, as if they had been its nodes. Gives the names that had to be made. */
export function joinOutputs(first: JobFiles, others: readonly { files: JobFiles; node: number }[]): Promise<string[]> {
  const labels: number[] = [];
  let highest = Math.max(...others.map(({ node }) => node));
  for (const { files, node } of others) {
    // A pool that shrinks and grows gives a number out again.
    const label = labels.includes(node) ? ++highest : node;
    labels.push(label);
    renameSync(files.outputs, arrivalDir(first, label));
    mkdirSync(files.outputs);
  }
  return mergeOutputs(first, labels);
}
