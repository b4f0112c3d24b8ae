// Writes LMDB 0.9's file format directly. The lmdb package on npm writes a later one that Python's
// cannot open, and with keys in order the tree can be laid down in one pass.
import { mkdirSync, writeSync } from "node:fs";
import { join } from "node:path";
import { Packr } from "msgpackr/pack";
import { FileWriter } from "../file-writer.js";
import type { Format } from "../sample.js";
import { fieldsOf } from "./fields.js";

const pageBytes = 4096;
const headerBytes = 16;
const nodeHeaderBytes = 8;
/** A page must hold two nodes, so a larger value goes to pages of its own. */
const maxNodeBytes = 2038;
const keyBytes = 8;
const nodesPerBranch = Math.floor((pageBytes - headerBytes) / (2 + nodeHeaderBytes + keyBytes));
const pageFlags = { branch: 1, leaf: 2, overflow: 4, meta: 8 };
const bigDataFlag = 1;
const integerKeyFlag = 8;
const noPage = 2n ** 64n - 1n;

interface Child {
  firstKey: Buffer;
  page: number;
}

class Tree {
  private readonly counts = { branch: 0, leaf: 0, overflow: 0 };
  private readonly leaves: Child[] = [];
  private leaf = { firstKey: Buffer.alloc(0) as Buffer, nodes: [] as Buffer[], bytes: headerBytes };
  entries = 0;

  constructor(private readonly writer: FileWriter) {
    // The two meta pages are filled in last.
    writer.write(Buffer.alloc(2 * pageBytes));
  }

  add(key: Buffer, value: Buffer): void {
    const isBig = nodeHeaderBytes + key.length + value.length > maxNodeBytes;
    const entry = node(
      value.length + (isBig ? bigDataFlag * 2 ** 32 : 0),
      key,
      isBig ? this.writeOverflow(value) : value,
    );
    if (this.leaf.bytes + 2 + entry.length > pageBytes) this.endLeaf();
    if (this.leaf.nodes.push(entry) === 1) this.leaf.firstKey = key;
    this.leaf.bytes += 2 + entry.length;
    this.entries++;
  }

  finish(): void {
    this.endLeaf();
    let [level, depth] = [this.leaves, 1];
    for (; level.length > 1; depth++) level = this.writeBranches(level);
    const lastPage = this.nextPage - 1;
    this.writer.flush();
    for (const number of [0, 1]) {
      const page = pageHeader(number, pageFlags.meta, pageBytes);
      page.writeUInt32LE(0xbeefc0de, 16);
      page.writeUInt32LE(1, 20);
      page.writeBigUInt64LE(BigInt((lastPage + 1) * pageBytes), 32);
      // The list of free pages, which is empty and also records the page size.
      page.writeUInt32LE(pageBytes, 40);
      page.writeUInt16LE(integerKeyFlag, 44);
      page.writeBigUInt64LE(noPage, 80);
      page.writeUInt16LE(depth, 94);
      const { branch, leaf, overflow } = this.counts;
      // The tree's counts and root, then the last page and the transaction.
      for (const [at, value] of [
        branch,
        leaf,
        overflow,
        this.entries,
        level[0]?.page ?? 0,
        lastPage,
        number,
      ].entries()) {
        page.writeBigUInt64LE(BigInt(value), 96 + 8 * at);
      }
      writeSync(this.writer.fd, page, 0, pageBytes, number * pageBytes);
    }
  }

  private get nextPage(): number {
    return this.writer.size / pageBytes;
  }

  /** Gives the first page's number, as a node holds it. */
  private writeOverflow(value: Buffer): Buffer {
    const pages = Math.ceil((headerBytes + value.length) / pageBytes);
    const header = pageHeader(this.nextPage, pageFlags.overflow, headerBytes);
    header.writeUInt32LE(pages, 12);
    for (const part of [header, value, Buffer.alloc(pages * pageBytes - headerBytes - value.length)]) {
      this.writer.write(part);
    }
    this.counts.overflow += pages;
    return header.subarray(0, 8);
  }

  private endLeaf(): void {
    this.leaves.push({ firstKey: this.leaf.firstKey, page: this.writePage("leaf", this.leaf.nodes) });
    this.leaf = { firstKey: Buffer.alloc(0), nodes: [], bytes: headerBytes };
  }

  /** Spread evenly, because a branch must have at least two children. */
  private writeBranches(children: Child[]): Child[] {
    const count = Math.ceil(children.length / nodesPerBranch);
    return Array.from({ length: count }, (_, at) => {
      const own = children.slice(
        Math.floor((at * children.length) / count),
        Math.floor(((at + 1) * children.length) / count),
      );
      const nodes = own.map(({ firstKey, page }, index) => node(page, index === 0 ? Buffer.alloc(0) : firstKey));
      return { firstKey: (own[0] as Child).firstKey, page: this.writePage("branch", nodes) };
    });
  }

  /** Offsets grow from the front of a page, and the nodes that they point at from its back. */
  private writePage(kind: "branch" | "leaf", nodes: Buffer[]): number {
    const number = this.nextPage;
    const page = pageHeader(number, pageFlags[kind], pageBytes);
    let upper = pageBytes;
    for (const [index, entry] of nodes.entries()) {
      upper -= entry.length;
      page.set(entry, upper);
      page.writeUInt16LE(upper, headerBytes + 2 * index);
    }
    page.writeUInt16LE(headerBytes + 2 * nodes.length, 12);
    page.writeUInt16LE(upper, 14);
    this.writer.write(page);
    this.counts[kind]++;
    return number;
  }
}

function pageHeader(number: number, flags: number, size: number): Buffer {
  const page = Buffer.alloc(size);
  page.writeBigUInt64LE(BigInt(number));
  page.writeUInt16LE(flags, 10);
  return page;
}

/** `lead` is a branch's child page, or a leaf's value size and flags. Nodes start at even offsets. */
function node(lead: number, key: Buffer, value: Buffer = Buffer.alloc(0)): Buffer {
  const bytes = Buffer.alloc((nodeHeaderBytes + key.length + value.length + 1) & ~1);
  bytes.writeUIntLE(lead, 0, 6);
  bytes.writeUInt16LE(key.length, 6);
  bytes.set(key, nodeHeaderBytes);
  bytes.set(value, nodeHeaderBytes + key.length);
  return bytes;
}

const packr = new Packr({ useRecords: false, variableMapSize: true });

/** A folder that `lmdb.open` reads. Keys count from 00000000 in each shard, and values are msgpack maps. */
export const lmdb: Format = {
  extension: "lmdb",
  open(path, columns) {
    mkdirSync(path);
    const writer = new FileWriter(join(path, "data.mdb"));
    const tree = new Tree(writer);
    return {
      add(example) {
        const value = { ...fieldsOf(example, columns), ...(example.file && { data: example.file.bytes }) };
        tree.add(Buffer.from(String(tree.entries).padStart(keyBytes, "0")), packr.pack(value));
      },
      close() {
        tree.finish();
        writer.close();
      },
    };
  },
};
