import { ackBytes, Batch, FrameReader, type FrameSink, frame, numberIn, packNumber } from "./frames.js";

/**
 * Frames between the server and one worker process, over one connection after another. Each side keeps what it has sent
 * until that is acknowledged, so a cut link loses and repeats nothing.
 */
export class Line {
  received = 0;
  sent = 0;
  /** While set, nothing is acknowledged, which soon stops the other side. */
  isPaused = false;
  private acknowledged = 0;
  private readonly kept: Uint8Array[] = [];
  private keptFrom = 0;
  private write: ((pieces: Uint8Array[]) => void) | undefined;
  private readonly reader: FrameReader;
  private readonly batch = new Batch((pieces) => {
    this.kept.push(...pieces);
    this.write?.(pieces);
  });

  /** `onRoom` is called when `backlog` has shrunk. */
  constructor(sink: FrameSink, onRoom: () => void) {
    this.reader = new FrameReader({
      onData: (id, value, piece) => sink.onData(id, value, piece),
      onFrame: (type, id, value, whole) => {
        if (type !== frame.ack) return sink.onFrame(type, id, value, whole);
        this.drop(numberIn(whole));
        onRoom();
      },
    });
  }

  /** The bytes that the other side is not known to have. */
  get backlog(): number {
    return this.sent - this.keptFrom;
  }

  get isConnected(): boolean {
    return this.write !== undefined;
  }

  send(bytes: Uint8Array): void {
    this.sent += bytes.length;
    this.batch.add(bytes);
  }

  flush(): void {
    this.batch.flush();
  }

  /** `theirs` is how much the other side says that it has received. */
  attach(write: (pieces: Uint8Array[]) => void, theirs: number): void {
    this.drop(theirs);
    this.write = write;
    for (const piece of this.kept) write([piece]);
  }

  detach(): void {
    this.write = undefined;
  }

  receive(chunk: Buffer): void {
    this.received += chunk.length;
    this.reader.push(chunk);
    this.acknowledge();
  }

  acknowledge(): void {
    if (this.isPaused || this.received - this.acknowledged < ackBytes) return;
    this.acknowledged = this.received;
    this.send(packNumber(frame.ack, 0, this.received));
  }

  private drop(upTo: number): void {
    let whole = 0;
    for (; this.keptFrom < upTo && whole < this.kept.length; whole++) {
      const piece = this.kept[whole] as Uint8Array;
      if (this.keptFrom + piece.length > upTo) {
        [this.kept[whole], this.keptFrom] = [piece.subarray(upTo - this.keptFrom), upTo];
        break;
      }
      this.keptFrom += piece.length;
    }
    this.kept.splice(0, whole);
  }
}
