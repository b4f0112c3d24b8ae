/** In pixels from the top left corner: left, top, right, bottom. */
export type Corners = [number, number, number, number];

/** One item of a source, before its file has been read. */
export interface Sample {
  /** Its file's path within the source, or its row's line. */
  name: string;
  file?: string;
  label?: string;
  boxes?: { label: string; corners: Corners }[];
  /** A table's other cells, in the order of its columns. */
  cells?: string[];
  /** Set where the source has splits of its own. */
  split?: string;
}

/** Something in a source that cannot be packed. */
export interface Reject {
  name: string;
  reason: string;
}

export interface Source {
  kind: "classes" | "table" | "coco" | "voc";
  items: AsyncIterable<Sample | Reject> | Iterable<Sample | Reject>;
  /** Labels that the source declares, whether or not any sample has them. */
  labels?: string[];
  columns?: string[];
  /** Whether "1,5" is a number in its cells. */
  decimalComma?: boolean;
}

export interface Column {
  name: string;
  type: "int" | "float" | "text";
}

/** A sample as it is written. Labels are indexes into the data set's list. */
export interface Example {
  name: string;
  file?: { bytes: Buffer; extension: string; width?: number; height?: number };
  label?: number;
  boxes?: { label: number; corners: Corners }[];
  /** By column. An empty cell of a number column is NaN. */
  values: (number | string)[];
}

export interface ShardWriter {
  /** `index` counts from 0 within the split. */
  add(example: Example, index: number): void;
  close(): void;
}

export interface Format {
  extension: string;
  open(path: string, columns: Column[]): ShardWriter | Promise<ShardWriter>;
}
