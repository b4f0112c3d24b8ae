import { Duplex } from "node:stream";
import { setImmediate } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { Client } from "./client.js";

test("workers that were paused for a slow client are woken, even if more was sent while it caught up", async () => {
  const pending: (() => void)[] = [];
  const client = new Client(new Duplex({ read() {}, write: (_, __, done) => void pending.push(done) }));
  client.onRelief = vi.fn();
  for (const megabytes of [6, 6]) client.send(Buffer.alloc(megabytes * 2 ** 20));
  await setImmediate();
  expect(client.isCongested).toBe(true);
  pending.shift()?.();
  client.send(Buffer.alloc(1));
  await setImmediate();
  while (pending.length > 0) pending.shift()?.();
  await setImmediate();
  expect([client.isCongested, vi.mocked(client.onRelief).mock.calls.length]).toEqual([false, 1]);
});
