import { once } from "node:events";
import type { Duplex } from "node:stream";
import { Batch, frame, header, pack, writeAll } from "../../protocol/frames.js";

const congestedBytes = 8 * 1024 * 1024;

/** The server's way to a session's client. */
export class Client {
  /** The client does not keep up. */
  isCongested = false;
  onRelief = (): void => {};
  private readonly batch = new Batch((pieces) => {
    if (!this.socket.writable) return;
    writeAll(this.socket, pieces);
    // Only a drain ends it, since that is what wakes the workers.
    this.isCongested ||= this.socket.writableLength > congestedBytes;
  });

  constructor(private readonly socket: Duplex) {
    for (const event of ["drain", "close"]) {
      socket.on(event, () => {
        if (!this.isCongested) return;
        this.isCongested = false;
        this.onRelief();
      });
    }
  }

  send(whole: Uint8Array): void {
    this.batch.add(whole);
  }

  sendPiece(type: number, id: number, value: number, body: Uint8Array): void {
    this.batch.add(header(type, id, value, body.length));
    this.batch.add(body);
  }

  notice(text: string): void {
    this.send(pack(frame.notice, 0, 0, Buffer.from(text)));
  }

  async room(): Promise<void> {
    const done = new AbortController();
    const events = this.isCongested ? ["drain", "close"] : [];
    if (events.length > 0) await Promise.any(events.map((event) => once(this.socket, event, done))).catch(() => {});
    done.abort();
  }

  end(): void {
    this.batch.flush();
    this.socket.end();
  }
}

/** The id of a `print` frame. */
export const outputId = (node: number, slot: number): number => node * 4096 + slot;
