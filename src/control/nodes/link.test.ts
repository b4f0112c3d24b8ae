import { PassThrough } from "node:stream";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { systemClock } from "../../base/clock.js";
import { SkyliftError } from "../../base/errors.js";
import { Channel } from "../../protocol/channel.js";
import { Link } from "./link.js";

beforeEach(() => void vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date"] }));
afterEach(() => void vi.useRealTimers());

/** A link that is always wanted, to a node whose agents behave as `behaviour` says. */
function wantedLink(behaviour: { refuses?: boolean; livesMs?: number; hangs?: boolean; clockAheadMs?: number }) {
  const starts: number[] = [];
  const startAgent = async () => {
    starts.push(Date.now());
    if (behaviour.refuses) throw new SkyliftError("unreachable", "no route");
    const [down, up] = [new PassThrough(), new PassThrough()];
    let pings = 0;
    const ping = () =>
      behaviour.hangs && pings++ > 0 ? new Promise(() => {}) : Date.now() + (behaviour.clockAheadMs ?? 0);
    const remote = new Channel(down, up, { hello: () => ({ home: "/home" }), ping }, "/node");
    if (behaviour.livesMs) setTimeout(() => remote.close("crashed"), behaviour.livesMs);
    return { agent: new Channel(up, down, {}, "/server"), ended: Promise.resolve("ended") };
  };
  const context = { clock: systemClock, home: "/server", log: { warn() {} }, startAgent };
  const node = { id: "n", rank: 0, home: "/home", offer: { host: "h" } };
  const owner = {
    hello: () => ({ cluster: "c", jobs: [] }),
    handlers: () => ({}) as never,
    onChange: () => link.want(),
  };
  const link: Link = new Link(context as never, {} as never, node as never, owner);
  link.want();
  return { link, starts };
}

test.each([{ refuses: true }, { livesMs: 10 }])("redialling backs off to one try in 5 s when %j", async (behaviour) => {
  const { starts } = wantedLink(behaviour);
  for (let step = 0; step < 600; step++) await vi.advanceTimersByTimeAsync(100);
  expect(starts.length).toBeLessThan(25);
  expect((starts.at(-1) ?? 0) - (starts.at(-2) ?? 0)).toBeGreaterThanOrEqual(5000);
  expect((starts.at(-1) ?? 0) - (starts.at(-2) ?? 0)).toBeLessThan(5300);
});

test.each([
  [{ hangs: true }, 2],
  [{}, 1],
])("after four heartbeats with %j, %i agent(s) have been started", async (behaviour, agents) => {
  const { link, starts } = wantedLink(behaviour);
  await link.connect();
  for (let beat = 0; beat < 4; beat++) {
    link.heartbeat();
    await vi.advanceTimersByTimeAsync(10_000);
  }
  expect(starts).toHaveLength(agents);
});

test("a node's times are put on the server's clock", async () => {
  const { link } = wantedLink({ clockAheadMs: 60_000 });
  await link.connect();
  expect(link.serverTime(Date.now() + 60_000)).toBe(Date.now());
});
