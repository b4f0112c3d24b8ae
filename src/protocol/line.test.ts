import fc from "fast-check";
import { expect, test } from "vitest";
import { FrameReader, frame, header, maxBodyBytes, pack } from "./frames.js";
import { Line } from "./line.js";

const options = { seed: 5, numRuns: 100 };
const frames = fc.array(
  fc.record({
    type: fc.constantFrom(frame.call, frame.result, frame.data),
    id: fc.nat(2 ** 32 - 1),
    value: fc.nat(2 ** 24 - 1),
    size: fc.oneof(fc.nat(30), fc.nat(200_000)),
  }),
  { maxLength: 12 },
);

const bodyFor = (id: number, size: number): Buffer => Buffer.alloc(size, `${id},`);

/** Notes what arrives, in a form that does not depend on how the stream was cut. */
function recorder() {
  const [wholes, data]: [Buffer[], Buffer[]] = [[], []];
  return {
    onFrame: (type: number, id: number, value: number, whole: Buffer) =>
      void wholes.push(pack(type, id, value, whole.subarray(12))),
    onData: (_: number, __: number, piece: Buffer) => void data.push(piece),
    equals: (sent: Buffer[]) =>
      Buffer.concat(wholes).equals(Buffer.concat(sent.filter((bytes) => bytes[4] !== frame.data))) &&
      Buffer.concat(data).equals(
        Buffer.concat(sent.flatMap((bytes) => (bytes[4] === frame.data ? bytes.subarray(12) : []))),
      ),
  };
}

test("frames are read alike however the stream is cut", () => {
  const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 13 }), fc.integer({ min: 1, max: 90_000 })));
  fc.assert(
    fc.property(frames, cuts, (list, lengths) => {
      const sent = list.map(({ type, id, value, size }) => pack(type, id, value, bodyFor(id, size)));
      const [sink, bytes] = [recorder(), Buffer.concat(sent)];
      const reader = new FrameReader(sink);
      let at = 0;
      for (const length of [...lengths, bytes.length]) {
        reader.push(bytes.subarray(at, at + length));
        at += length;
      }
      expect(sink.equals(sent)).toBe(true);
    }),
    options,
  );
});

test("a frame over the limit is refused by its header", () => {
  expect(() => new FrameReader(recorder()).push(header(frame.call, 1, 0, maxBodyBytes + 1))).toThrow("over the limit");
});

test("a line that is cut at any byte loses and repeats nothing, and forgets what has arrived", () => {
  fc.assert(
    fc.property(frames, fc.array(fc.option(fc.nat(250_000)), { minLength: 12 }), (list, cutsAfter) => {
      const sink = recorder();
      const [near, far] = [new Line(recorder(), () => {}), new Line(sink, () => {})];
      let wire: Uint8Array[] = [];
      const connect = (): void => {
        wire = [];
        far.attach((pieces) => near.receive(Buffer.concat(pieces)), near.received);
        near.attach((pieces) => wire.push(...pieces), far.received);
      };
      const deliver = (bytes: number): void => {
        near.flush();
        far.receive(Buffer.concat(wire).subarray(0, bytes));
        far.flush();
      };
      connect();
      const sent = list.map(({ type, id, value, size }, at) => {
        const bytes = pack(type, id, value, bodyFor(id, size));
        near.send(bytes);
        const cut = cutsAfter[at];
        if (typeof cut === "number") {
          deliver(cut);
          connect();
        }
        return bytes;
      });
      deliver(Infinity);
      expect([sink.equals(sent), near.backlog < 256 * 1024]).toEqual([true, true]);
    }),
    options,
  );
});
