import type { OnReadOpts, Socket } from "node:net";

const slabBytes = 1024 * 1024;
const minReadBytes = 64 * 1024;

/**
 * Gives a socket that emits "data" as usual, but reads all that is waiting at once, into memory that many reads share.
 * Node.js would allocate 64 KiB for each, which limits both how fast and how soon the agent relays.
 */
export function withWideReads(open: (onread: OnReadOpts) => Socket): Socket {
  let room = Buffer.alloc(0);
  const socket = open({
    buffer() {
      if (room.length < minReadBytes) room = Buffer.allocUnsafeSlow(slabBytes);
      return room;
    },
    callback(length) {
      const bytes = room.subarray(0, length);
      room = room.subarray(length);
      socket.emit("data", bytes);
      return true;
    },
  });
  return socket;
}
