import { once } from "node:events";
import { createServer, type IncomingMessage, request } from "node:http";
import type { AddressInfo } from "node:net";

/** Stands between rclone and an S3 emulator on loopback, to count, delay or refuse requests. */
export class StoreProxy {
  /** Such as "GET /bkt/key". */
  requests: string[] = [];
  delayMs: (incoming: IncomingMessage) => number = () => 0;
  /** Gives the S3 error to answer with, if any. */
  refuse: (incoming: IncomingMessage) => "AccessDenied" | "ExpiredToken" | undefined = () => undefined;
  private readonly server = createServer((incoming, outgoing) => {
    this.requests.push(`${incoming.method} ${incoming.url}`);
    const error = this.refuse(incoming);
    if (error) {
      incoming.resume();
      outgoing.writeHead(error === "AccessDenied" ? 403 : 400).end(`<Error><Code>${error}</Code></Error>`);
      return;
    }
    setTimeout(() => {
      const { method, headers, url: path } = incoming;
      const forwarded = request(this.target, { method, headers, path }, (reply) => {
        const { connection: _, ...kept } = reply.headers;
        reply.pipe(outgoing.writeHead(reply.statusCode ?? 502, kept));
      });
      incoming.pipe(forwarded.on("error", () => outgoing.destroy()));
      outgoing.on("close", () => forwarded.destroy());
    }, this.delayMs(incoming));
  });

  constructor(private readonly target: string) {}

  /** Gives its URL. */
  async start(): Promise<string> {
    await once(this.server.listen(0, "127.0.0.1"), "listening");
    return `http://127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  stop(): void {
    this.server.close();
    this.server.closeAllConnections();
  }
}
