import { mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, isDiskFull, messageOf, SkyliftError } from "../base/errors.js";
import { FileWriter } from "./file-writer.js";
import { type Dataset, manifestName, readManifest } from "./manifest.js";
import type { Reject } from "./sample.js";

const reportName = "unreadable.csv";
const draftPrefix = ".packing-";

/** The folder that a data set goes to. It is built aside, so a pack that fails leaves an earlier one whole. */
export class Destination {
  readonly draft: string;
  rejects = 0;
  firstReject: Reject | undefined;
  private report: FileWriter | undefined;
  private readonly replaced: string[];

  constructor(readonly folder: string) {
    try {
      mkdirSync(folder, { recursive: true });
      const earlier = readManifest(folder);
      const ours = earlier
        ? [manifestName, reportName, ...earlier.splits.flatMap(({ shards }) => shards.map(({ name }) => name))]
        : [];
      const names = readdirSync(folder);
      const foreign = names.find((name) => !ours.includes(name) && !name.startsWith("."));
      if (foreign) {
        throw new SkyliftError(
          "conflict",
          `${folder} holds other files, such as ${foreign}. Name an empty or new folder.`,
        );
      }
      // Those of packs that were killed go too.
      this.replaced = [...ours, ...names.filter((name) => name.startsWith(draftPrefix))];
      this.draft = mkdtempSync(join(folder, draftPrefix));
    } catch (error) {
      if (!errnoOf(error) || error instanceof SkyliftError || isDiskFull(error)) throw error;
      throw new SkyliftError("invalid", `Cannot write to ${folder} (${messageOf(error)}). Name another folder.`);
    }
  }

  reject(reject: Reject): void {
    if (!this.report) {
      this.report = new FileWriter(join(this.draft, reportName));
      // The mark makes spreadsheets read it as UTF-8.
      this.report.write(Buffer.from("\uFEFFname,reason\r\n"));
    }
    this.report.write(Buffer.from(`${csvCell(reject.name)},${csvCell(reject.reason)}\r\n`));
    this.firstReject ??= reject;
    this.rejects++;
  }

  /** The manifest goes first and comes back last, so it never describes shards that are not there. */
  publish(dataset: Dataset): void {
    this.closeReport();
    writeFileSync(join(this.draft, manifestName), `${JSON.stringify(dataset, null, 2)}\n`);
    for (const name of this.replaced) rmSync(join(this.folder, name), { recursive: true, force: true });
    const shards = dataset.splits.flatMap((split) => split.shards.map(({ name }) => name));
    for (const name of [...shards, ...(this.rejects > 0 ? [reportName] : []), manifestName]) {
      renameSync(join(this.draft, name), join(this.folder, name));
    }
  }

  discardDraft(): void {
    rmSync(this.draft, { recursive: true, force: true });
    this.closeReport();
  }

  private closeReport(): void {
    const { report } = this;
    this.report = undefined;
    report?.close();
  }
}

/** A leading apostrophe keeps a spreadsheet from running a name as a formula. */
function csvCell(text: string): string {
  return `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
}
