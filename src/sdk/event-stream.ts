import type { WireEvent } from "../protocol/events.js";

/** Splits an event stream. An output event's bytes are passed on as they come, so it may be given in several parts. */
export async function* readEvents(chunks: AsyncIterable<Buffer>): AsyncGenerator<[WireEvent, Buffer]> {
  let line: Buffer[] = [];
  let output: Extract<WireEvent, { type: "output" }> | undefined;
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length; ) {
      if (output) {
        const bytes = chunk.subarray(at, at + output.length);
        at += bytes.length;
        yield [{ ...output, length: bytes.length }, bytes];
        output =
          bytes.length < output.length
            ? { ...output, offset: output.offset + bytes.length, length: output.length - bytes.length }
            : undefined;
        continue;
      }
      const end = chunk.indexOf("\n", at);
      line.push(chunk.subarray(at, end < 0 ? undefined : end));
      if (end < 0) break;
      at = end + 1;
      const event: WireEvent = JSON.parse(Buffer.concat(line).toString());
      line = [];
      if (event.type === "output") output = event;
      else yield [event, Buffer.alloc(0)];
    }
  }
}
