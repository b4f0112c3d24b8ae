import { SkyliftError } from "../base/errors.js";
import { ColumnTypes } from "./columns.js";
import type { Column, Reject, Sample, Source } from "./sample.js";

const maxLabels = 100_000;
// Digits count as numbers, so that labels 0 to 10 keep their own values as indexes.
const labelOrder = new Intl.Collator("en", { numeric: true });

/** What can be known of a source only after going through all of it. */
export interface Catalog {
  labels: string[];
  columns: Column[];
}

export interface CatalogListener {
  onSample(sample: Sample): void;
  onReject(reject: Reject): void;
  warn(text: string): void;
  signal?: AbortSignal;
}

export async function catalogue(
  source: Source,
  { onSample, onReject, warn, signal }: CatalogListener,
): Promise<Catalog> {
  const labels = new Set(source.labels);
  const types = new ColumnTypes(source.columns ?? [], source.decimalComma ?? false);
  for await (const item of source.items) {
    signal?.throwIfAborted();
    if ("reason" in item) {
      onReject(item);
      continue;
    }
    for (const label of labelsOf(item)) labels.add(label);
    if (labels.size > maxLabels) {
      throw new SkyliftError(
        "invalid",
        `The source has over ${maxLabels} different labels. If they are numbers to predict, pass --label-column none.`,
      );
    }
    types.add(item.cells ?? [], item.name);
    onSample(item);
  }
  const sorted = [...labels].sort((a, b) => labelOrder.compare(a, b) || (a < b ? -1 : 1));
  const twin = sorted.findIndex((label, at) => label.toLowerCase() === sorted[at + 1]?.toLowerCase());
  if (twin >= 0) {
    warn(`The labels "${sorted[twin]}" and "${sorted[twin + 1]}" differ only in letter case, and are kept apart.`);
  }
  return { labels: sorted, columns: types.finish(warn) };
}

export function labelsOf<Label>({ label, boxes }: { label?: Label; boxes?: { label: Label }[] }): Label[] {
  return label === undefined ? (boxes ?? []).map((box) => box.label) : [label];
}
