import type { IncomingMessage } from "node:http";
import type { Duplex } from "node:stream";
import { version } from "../base/build.js";

/** After an upgrade of Skylift the old server makes way, and the client starts one of its own version. */
export function isFromNewerClient({ headers }: IncomingMessage): boolean {
  return String(headers["skylift-version"] ?? "").localeCompare(version, "en", { numeric: true }) > 0;
}

/** Answers a request to turn its connection into a function session, and gives whether it now is one. */
export function acceptSession(request: IncomingMessage, socket: Duplex, head: Buffer, stop: () => void): boolean {
  const refuse = (status: string): false => {
    socket.end(`HTTP/1.1 ${status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n`);
    return false;
  };
  socket.on("error", () => {});
  if (isFromNewerClient(request)) {
    stop();
    return refuse("503 Service Unavailable");
  }
  if (request.url !== "/v1/sessions" || request.headers.upgrade !== "skylift-session") return refuse("404 Not Found");
  socket.write("HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: skylift-session\r\n\r\n");
  if (head.length > 0) socket.unshift(head);
  return true;
}
