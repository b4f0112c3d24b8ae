import { type IncomingMessage, request } from "node:http";
import { connect, type Socket } from "node:net";
import { version } from "../base/build.js";
import { backoffMs, sleep } from "../base/clock.js";
import { errnoOf, SkyliftError } from "../base/errors.js";
import { socketPath } from "../base/home.js";
import { checkRequestSize } from "../protocol/request-size.js";

const giveUpAfterMs = 60_000;
const maxCutOffs = 5;
const steadyMs = 1000;

export interface Call {
  method: "GET" | "POST";
  path: string;
  body?: object;
  signal?: AbortSignal;
  /** The protocol that the connection is to switch to. */
  upgrade?: string;
}

export function isNotListening(error: unknown): boolean {
  return errnoOf(error) === "ENOENT" || errnoOf(error) === "ECONNREFUSED" || errnoOf(error) === "ENOTDIR";
}

/** Whether the server went away, or was too busy to accept, during a call. */
export function isCutOff(error: unknown): boolean {
  return ["ECONNRESET", "EPIPE", "EAGAIN"].includes(errnoOf(error) ?? "");
}

/** The way to an installation's server. Every call is safe to repeat, so a server that dies is simply replaced. */
export class Transport {
  constructor(readonly home: string) {}

  /** One try, which starts no server. */
  send({ method, path, body, signal, upgrade }: Call): Promise<IncomingMessage> {
    return new Promise((resolve, reject) => {
      const text = body && JSON.stringify(body);
      if (text) checkRequestSize(Buffer.byteLength(text));
      const headers = {
        "skylift-version": version,
        ...(body && { "content-type": "application/json" }),
        ...(upgrade && { connection: "upgrade", upgrade }),
      };
      request({ createConnection: () => connect(socketPath(this.home)), method, path, headers, signal }, resolve)
        .on("upgrade", resolve)
        .on("error", reject)
        .end(text);
    });
  }

  /** Gives the reply once `read` has made something of it, starting the server if need be. */
  async call<T>(call: Call, read: (reply: IncomingMessage) => T | Promise<T>): Promise<T> {
    let absentSince: number | undefined;
    for (let cutOffs = 0; ; ) {
      const sentAt = Date.now();
      try {
        const reply = await this.send(call);
        if (reply.statusCode === (call.upgrade ? 101 : 200)) return await read(reply);
        // A server from before there was such a protocol takes it for a plain request.
        if (call.upgrade && reply.statusCode === 404) {
          reply.statusCode = 503;
          (await this.send({ method: "POST", path: "/v1/server/stop" })).resume();
        }
        // An older server makes way.
        if (reply.statusCode === 503) throw Object.assign(new Error("the server is stopping"), { code: "ECONNRESET" });
        const { error } = await readJson<{ error: Pick<SkyliftError, "code" | "message"> }>(reply);
        throw new SkyliftError(error.code, error.message);
      } catch (error) {
        if (isNotListening(error)) {
          absentSince ??= Date.now();
          if (Date.now() - absentSince > giveUpAfterMs) throw this.noAnswer();
          const { startServer } = await import("./server-process.js");
          await startServer(this.home);
        } else if (isCutOff(error)) {
          // A call that waits may see any number of restarts, so long as they are far apart.
          if (Date.now() - sentAt > steadyMs) cutOffs = 0;
          if (++cutOffs > maxCutOffs) throw this.noAnswer();
          absentSince = undefined;
          await sleep(backoffMs(cutOffs, 2000));
        } else throw error;
      }
    }
  }

  json<T>(method: Call["method"], path: string, body?: object): Promise<T> {
    return this.call({ method, path, body }, readJson<T>);
  }

  upgrade(path: string, upgrade: string): Promise<Socket> {
    return this.call({ method: "GET", path, upgrade }, (reply) => reply.socket);
  }

  noAnswer(): SkyliftError {
    return new SkyliftError("unreachable", `The server does not answer. See ${this.home}/server.log.`);
  }
}

export function readJson<T>(reply: IncomingMessage): Promise<T> {
  return new Promise<string>((resolve, reject) => {
    let text = "";
    reply.setEncoding("utf8").on("data", (chunk: string) => (text += chunk));
    reply.on("error", reject).on("end", () => resolve(text));
  }).then(JSON.parse);
}

export function clusterPath(cluster: string, ...rest: (string | number)[]): string {
  // A URL cannot carry "", "." or ".." as a segment.
  if (/^\.{0,2}$/.test(cluster)) {
    throw new SkyliftError("not_found", `There is no cluster named "${cluster}". \`skylift status\` lists them.`);
  }
  return ["/v1/clusters", encodeURIComponent(cluster), ...rest].join("/");
}

/** "" or "?…", without the values that are undefined. */
export function queryOf(values: Record<string, string | number | boolean | undefined>): string {
  const parts = Object.entries(values).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}=${encodeURIComponent(value)}`,
  );
  return parts.length > 0 ? `?${parts.join("&")}` : "";
}
