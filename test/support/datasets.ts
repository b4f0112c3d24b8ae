import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { promisify } from "node:util";
import sharp from "sharp";
import { expect } from "vitest";
import type { Dataset } from "../../src/sdk/index.js";
import type { Lab } from "./lab.js";

export interface ReadSample {
  name: string;
  label?: string;
  sha256?: string;
  size?: [number, number];
  boxes?: [label: string, ...corners: number[]][];
  columns: Record<string, unknown>;
}

export type Reader = (folder: string, split?: string) => Promise<ReadSample[]>;

export function shardReader(environment: string, ...library: string[]): Reader {
  return async (folder, split = "train") => {
    const args = ["test/support/read_shards.py", folder, split, ...library];
    return JSON.parse((await promisify(execFile)(`${environment}/bin/python`, args, { maxBuffer: 2 ** 28 })).stdout);
  };
}

/** Noise that depends on `seed`, so that no two pictures are alike and none compresses away. */
export function picture(seed: number, width: number, height: number, format: "jpeg" | "png" = "jpeg"): Promise<Buffer> {
  const pixels = createHash("shake256", { outputLength: width * height * 3 })
    .update(String(seed))
    .digest();
  return sharp(pixels, { raw: { width, height, channels: 3 } })
    .toFormat(format)
    .toBuffer();
}

export const byName = (samples: ReadSample[]): ReadSample[] => samples.toSorted((a, b) => (a.name < b.name ? -1 : 1));

/** Packs classes, boxes and rows in `format`, and checks that `read` finds exactly what went in. */
export async function expectRoundTrips(lab: Lab, format: string, read: Reader): Promise<void> {
  const pack = (source: string, ...flags: string[]) =>
    lab.json<Dataset>("data", "pack", source, "--out", `${source}-out`, "--format", format, ...flags);

  const expected: ReadSample[] = [];
  for (let at = 0; at < 60; at++) {
    const [label, size] = [["cat", "dög 犬", "x'\"y"][at % 3] as string, [8 + 2 * at, 10 + at] as [number, number]];
    const [name, bytes] = [
      `${label}/a.b ${at}.${at % 2 ? "PNG" : "jpg"}`,
      await picture(at, ...size, at % 2 ? "png" : "jpeg"),
    ];
    lab.write({ [`photos/${name}`]: bytes });
    expected.push({ name, label, size, sha256: createHash("sha256").update(bytes).digest("hex"), columns: {} });
  }
  const { splits } = await pack("photos", "--shard-size", "60KB");
  expect(splits.map(({ name, label_counts }) => [name, label_counts])).toEqual([
    ["train", [16, 16, 16]],
    ["val", [2, 2, 2]],
    ["test", [2, 2, 2]],
  ]);
  expect(splits[0]?.shards.length).toBeGreaterThan(3);
  const all = await Promise.all(splits.map(({ name }) => read(lab.path("photos-out"), name)));
  expect(byName(all.flat())).toEqual(byName(expected));

  const images = ["a.jpg", "b.jpg"].map((file_name, id) => ({ id, file_name }));
  const boxes = [
    [50, 20, 40, 30],
    [0, 0, 100, 100],
    [0, 0, 20, 20],
  ].map((bbox, at) => ({ image_id: 0, category_id: at ? 9 : 5, bbox }));
  const coco = {
    images,
    annotations: boxes,
    categories: [
      { id: 9, name: "bus" },
      { id: 5, name: "car" },
    ],
  };
  lab.write({
    "coco/images/a.jpg": await picture(1, 200, 100),
    "coco/images/b.jpg": await picture(2, 60, 80),
    "coco/annotations/all.json": JSON.stringify(coco),
  });
  // a.jpg becomes 100x50, of which the crop keeps x from 30 to 70 and y from 5 to 45.
  await pack("coco", "--split", "1", "--resize", "50", "--crop", "40");
  expect(byName(await read(lab.path("coco-out")))).toMatchObject([
    {
      name: "a.jpg",
      size: [40, 40],
      boxes: [
        ["car", 0, 5, 15, 20],
        ["bus", 0, 0, 20, 40],
      ],
    },
    { name: "b.jpg", size: [40, 40], boxes: [] },
  ]);

  // Enough rows for LMDB's tree to be three deep.
  const rows = Array.from({ length: 12_000 }, (_, at) => ({
    "n/a": (at - 5) * 2 ** 30,
    x: at % 7 ? at / 4 : null,
    zip: `0${at}`,
    note: at % 2 ? 'é, "q"\n'.repeat(at % 500 === 1 ? 900 : 1).trim() : "",
  }));
  const lines = rows.map(
    (row, at) => `${row["n/a"]},${row.x ?? ""},${row.zip},"${row.note.replaceAll('"', '""')}",${at % 12}`,
  );
  lab.write({ "rows.csv": ["n/a,x,zip,note,Label", ...lines].join("\n") });
  expect((await pack("rows.csv", "--split", "1", "--no-shuffle")).labels).toEqual(
    Array.from({ length: 12 }, (_, at) => String(at)),
  );
  expect((await read(lab.path("rows.csv-out"))).map(({ columns, label }) => [columns, label])).toEqual(
    rows.map((row, at) => [row, String(at % 12)]),
  );
}
