import { createServer } from "node:net";

// Below the range that outgoing connections take theirs from, and below PyTorch's usual 29400 and 29500.
const lowestPort = 10_000;
const highestPort = 29_000;
const maxTries = 200;
const maxBlock = 16;

/** The first of `count` ports in a row that nothing listens on, well away from those that are `taken`. */
export async function freePort(taken: readonly number[], count = 1): Promise<number> {
  for (let tries = 0; tries < maxTries; tries++) {
    const port = lowestPort + Math.floor(Math.random() * (highestPort - lowestPort));
    if (taken.some((other) => Math.abs(other - port) < maxBlock)) continue;
    const free = await Promise.all(Array.from({ length: count }, (_, at) => canListen(port + at)));
    if (!free.includes(false)) return port;
  }
  throw new Error(`no port from ${lowestPort} to ${highestPort} is free`);
}

function canListen(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.on("error", () => resolve(false));
    server.listen(port, () => server.close(() => resolve(true)));
  });
}
