import { PassThrough } from "node:stream";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Channel, maxFrameBytes } from "./channel.js";

interface Calls {
  echo(params: unknown): unknown;
  fail(params: null): never;
}

/** Two channels whose bytes arrive in pieces of `pieceBytes`. */
function connect(pieceBytes = 65_536) {
  const wire = (): [PassThrough, PassThrough] => {
    const [from, to] = [new PassThrough(), new PassThrough()];
    from.on("data", (chunk: Buffer) => {
      for (let at = 0; at < chunk.length; at += pieceBytes) to.write(chunk.subarray(at, at + pieceBytes));
    });
    return [from, to];
  };
  const [[out, remoteIn], [remoteOut, back]] = [wire(), wire()];
  const handlers = {
    echo: (value: unknown) => value,
    fail: () => Promise.reject(Object.assign(new Error("write"), { code: "ENOSPC" })),
  };
  const remote = new Channel<object, Calls>(remoteIn, remoteOut, handlers, "/there");
  return { channel: new Channel<Calls, object>(back, out, {}, "/here"), remote, back };
}

test("calls arrive whole and matched to their replies, however the stream is cut up", async () => {
  const values = fc.array(
    fc.oneof(
      fc.string({ unit: "grapheme" }),
      fc.integer(),
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    ),
  );
  await fc.assert(
    fc.asyncProperty(fc.integer({ min: 1, max: 40 }), values, async (pieceBytes, sent) => {
      const { channel } = connect(pieceBytes);
      expect(await Promise.all(sent.map((value) => channel.call("echo", value)))).toEqual(sent);
    }),
    { seed: 6 },
  );
});

test("a failure keeps its kind across the wire", async () => {
  await expect(connect().channel.call("fail", null)).rejects.toMatchObject({
    code: "disk_full",
    message: expect.stringContaining("/there"),
  });
});

test("a message past the limit is refused, and the channel lives on", async () => {
  const { channel } = connect();
  await expect(channel.call("echo", Buffer.alloc(maxFrameBytes))).rejects.toThrow(/16 MiB/);
  expect(await channel.call("echo", 1)).toBe(1);
});

test("foreign bytes close the channel and fail its open calls", async () => {
  const { channel, back } = connect();
  back.write("Welcome to the machine\n");
  await expect(channel.call("echo", 1)).rejects.toMatchObject({ code: "unreachable" });
});

test("a tunnel's bytes arrive whole and in order between calls, however the stream is cut up", async () => {
  const writes = fc.array(fc.tuple(fc.nat(1), fc.oneof(fc.nat(20), fc.nat(20_000))), { maxLength: 10 });
  await fc.assert(
    fc.asyncProperty(writes, fc.constantFrom(3, 7, 1000, 65_536), async (list, pieceBytes) => {
      const { channel, remote } = connect(pieceBytes);
      const [sent, got]: [Buffer[][], Buffer[][]] = [
        [[], []],
        [[], []],
      ];
      const closings = got.map(
        (pieces, id) =>
          new Promise<void>((onClose) => remote.tunnel(id, { onBytes: (bytes) => pieces.push(bytes), onClose })),
      );
      const tunnels = sent.map((_, id) => channel.tunnel(id, { onBytes() {}, onClose() {} }));
      const echoes = list.map(([id, size], at) => {
        const bytes = Buffer.alloc(size, `${at},`);
        sent[id]?.push(bytes);
        tunnels[id]?.write([bytes.subarray(0, 5), bytes.subarray(5)]);
        return channel.call("echo", at);
      });
      for (const tunnel of tunnels) tunnel.close();
      await Promise.all(closings);
      const joined = (all: Buffer[][]) => all.map((pieces) => Buffer.concat(pieces).toString());
      expect([joined(got), await Promise.all(echoes)]).toEqual([joined(sent), [...list.keys()]]);
    }),
    { seed: 3, numRuns: 30 },
  );
});
