import type { Column, Example } from "../sample.js";

/** All of an example but its file's bytes, for the formats that store a map. */
export function fieldsOf({ name, file, label, boxes, values }: Example, columns: Column[]): Record<string, unknown> {
  const fields = {
    name,
    label,
    width: file?.width,
    height: file?.height,
    boxes: boxes?.map(({ corners }) => corners),
    box_labels: boxes?.map((box) => box.label),
    columns:
      columns.length > 0
        ? Object.fromEntries(columns.map(({ name }, at) => [name, Number.isNaN(values[at]) ? null : values[at]]))
        : undefined,
  };
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined));
}
