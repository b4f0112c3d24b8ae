import { FileWriter } from "../file-writer.js";
import type { Column, Example, Format } from "../sample.js";

const crcTable = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

/** CRC-32C, rotated and offset as TFRecord wants it. */
function checksum(bytes: Buffer): Buffer {
  let crc = -1;
  for (let at = 0; at < bytes.length; at++) {
    crc = (crcTable[(crc ^ (bytes[at] as number)) & 255] as number) ^ (crc >>> 8);
  }
  const masked = Buffer.allocUnsafe(4);
  masked.writeUInt32LE((((~crc >>> 15) | (~crc << 17)) + 0xa282ead8) >>> 0);
  return masked;
}

function varint(value: number): Buffer {
  const bytes: number[] = [];
  let rest = BigInt.asUintN(64, BigInt(value));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return Buffer.from([...bytes, Number(rest)]);
}

/** A protobuf field of bytes. Every field that tf.train.Example needs is one. Parts are joined only once, at the end. */
function field(number: number, parts: Buffer[]): Buffer[] {
  return [Buffer.from([(number << 3) | 2]), varint(parts.reduce((size, part) => size + part.length, 0)), ...parts];
}

const bytesList = (value: Buffer | string): Buffer[] =>
  field(1, field(1, [typeof value === "string" ? Buffer.from(value) : value]));
const floatList = (values: number[]): Buffer[] => field(2, field(1, [Buffer.from(Float32Array.from(values).buffer)]));
const intList = (values: number[]): Buffer[] => field(3, field(1, [Buffer.concat(values.map(varint))]));

/** Images get the names that TensorFlow's own data sets and its object detection tools use. */
function features({ name, file, label, boxes, values }: Example, columns: Column[]): Map<string, Buffer[]> {
  const all = new Map([["name", bytesList(name)]]);
  if (label !== undefined) all.set("label", intList([label]));
  if (file) {
    const { bytes, extension, width = 0, height = 0 } = file;
    const group = width > 0 ? "image" : "file";
    all.set(`${group}/encoded`, bytesList(bytes)).set(`${group}/format`, bytesList(extension.replace("jpg", "jpeg")));
    if (width > 0) all.set("image/width", intList([width])).set("image/height", intList([height]));
    if (boxes) {
      for (const [at, side] of ["xmin", "ymin", "xmax", "ymax"].entries()) {
        all.set(
          `image/object/bbox/${side}`,
          floatList(boxes.map(({ corners }) => (corners[at] ?? 0) / (at % 2 ? height : width))),
        );
      }
      all.set("image/object/class/label", intList(boxes.map((box) => box.label)));
    }
  }
  for (const [at, { name: column, type }] of columns.entries()) {
    const value = values[at] ?? "";
    all.set(
      `columns/${column}`,
      typeof value === "string" ? bytesList(value) : (type === "int" ? intList : floatList)([value]),
    );
  }
  return all;
}

export const tfrecord: Format = {
  extension: "tfrecord",
  open(path, columns) {
    const writer = new FileWriter(path);
    return {
      add(example) {
        const entries = [...features(example, columns)].flatMap(([key, feature]) =>
          field(1, [...field(1, [Buffer.from(key)]), ...field(2, feature)]),
        );
        const record = Buffer.concat(field(1, entries));
        const length = Buffer.allocUnsafe(8);
        length.writeBigUInt64LE(BigInt(record.length));
        for (const part of [length, checksum(length), record, checksum(record)]) writer.write(part);
      },
      close: () => writer.close(),
    };
  },
};
