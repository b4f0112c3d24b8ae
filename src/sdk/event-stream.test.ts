import { Readable } from "node:stream";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readEvents } from "./event-stream.js";

test("output keeps its bytes and offsets wherever the stream is cut", async () => {
  const outputs = fc.array(fc.uint8Array({ minLength: 1 }).map((bytes) => Buffer.from(bytes)));
  await fc.assert(
    fc.asyncProperty(outputs, fc.integer({ min: 1, max: 100 }), async (parts, size) => {
      const line = (event: object): Buffer => Buffer.from(`${JSON.stringify(event)}\n`);
      const frames = parts.flatMap((bytes, at) => [
        line({ type: "output", offset: Buffer.concat(parts.slice(0, at)).length, length: bytes.length }),
        bytes,
      ]);
      const wire = Buffer.concat([...frames, line({ type: "notice", text: "é\n" })]);
      const chunks = Array.from({ length: Math.ceil(wire.length / size) }, (_, at) =>
        wire.subarray(at * size, (at + 1) * size),
      );
      let got = Buffer.alloc(0);
      const others = [];
      for await (const [event, bytes] of readEvents(Readable.from(chunks))) {
        if (event.type === "output") expect(event.offset).toBe(got.length);
        else others.push(event);
        got = Buffer.concat([got, bytes]);
      }
      expect([got, others]).toEqual([Buffer.concat(parts), [{ type: "notice", text: "é\n" }]]);
    }),
    { seed: 10 },
  );
});
