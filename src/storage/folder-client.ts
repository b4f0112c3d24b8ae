import { randomUUID } from "node:crypto";
import { awaitedLater } from "../base/parallel.js";
import type { Caller } from "../protocol/channel.js";
import type { FolderCalls, FolderEntry } from "../protocol/storage.js";
import { storedPieceBytes } from "./folder.js";

// Enough for both ends to work at once, and little enough that logs and reports are not held up behind it.
const maxOpenPieces = 4;

/** Whole files and listings of the built-in store, out of its calls. */
export class FolderClient {
  constructor(readonly call: Caller<FolderCalls>) {}

  async *list(path: string): AsyncGenerator<FolderEntry> {
    for (let after: string | undefined = ""; after !== undefined; ) {
      const page: FolderEntry[] = await this.call("listStored", { path, after });
      yield* page;
      after = page.at(-1)?.name;
    }
  }

  async *read(path: string, start: number, end: number): AsyncGenerator<Uint8Array> {
    const open: Promise<Uint8Array>[] = [];
    for (let offset = start; offset < end || open.length > 0; ) {
      for (; offset < end && open.length < maxOpenPieces; offset += storedPieceBytes) {
        const length = Math.min(storedPieceBytes, end - offset);
        open.push(awaitedLater(this.call("readStored", { path, offset, length })));
      }
      yield await (open.shift() as Promise<Uint8Array>);
    }
  }

  /** The file appears whole, or not at all. */
  async write(path: string, content: AsyncIterable<Uint8Array> | Uint8Array[]): Promise<void> {
    const draft = randomUUID();
    const open: Promise<null>[] = [];
    let [offset, held, chunks] = [0, 0, [] as Uint8Array[]];
    const send = (last: boolean): Promise<null> => {
      const bytes = chunks.length === 1 ? (chunks[0] as Uint8Array) : Buffer.concat(chunks);
      const sent = this.call("writeStored", { path, draft, offset, bytes, last });
      [offset, held, chunks] = [offset + held, 0, []];
      return awaitedLater(sent);
    };
    for await (const chunk of content) {
      for (let at = 0; at < chunk.length; at += storedPieceBytes) {
        const part = chunk.subarray(at, at + storedPieceBytes);
        chunks.push(part);
        held += part.length;
        if (held >= storedPieceBytes) open.push(send(false));
        if (open.length >= maxOpenPieces) await open.shift();
      }
    }
    await Promise.all(open);
    await send(true);
  }
}
