// As much of WebDAV as rclone needs in order to mount the built-in store.
import type { IncomingMessage, ServerResponse } from "node:http";
import { pipeline } from "node:stream/promises";
import { SkyliftError } from "../../base/errors.js";
import type { FolderEntry } from "../../protocol/storage.js";
import type { FolderClient } from "../../storage/folder-client.js";

const prefix = "/store/";

const pathOf = (url: string): string =>
  decodeURIComponent(url.replace(/^http:\/\/[^/]*/, "").slice(prefix.length)).replace(/\/$/, "");

function describe(path: string, { size, mtimeMs }: Omit<FolderEntry, "name">): string {
  const href = prefix + path.split("/").map(encodeURIComponent).join("/") + (size === null && path ? "/" : "");
  const kind =
    size === null
      ? "<resourcetype><collection/></resourcetype>"
      : `<resourcetype/><getcontentlength>${size}</getcontentlength>`;
  const props = `${kind}<getlastmodified>${new Date(mtimeMs).toUTCString()}</getlastmodified>`;
  return `<response><href>${href}</href><propstat><prop>${props}</prop><status>HTTP/1.1 200 OK</status></propstat></response>`;
}

export async function serveStore(
  store: FolderClient,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const { method, headers, url = "" } = request;
  const path = pathOf(url);
  if (method === "PROPFIND") {
    const entry = await store.call("statStored", { path });
    const body = async function* (): AsyncGenerator<string> {
      yield `<?xml version="1.0" encoding="UTF-8"?><multistatus xmlns="DAV:">${describe(path, entry)}`;
      if (entry.size === null && headers.depth !== "0") {
        for await (const child of store.list(path)) yield describe(`${path}/${child.name}`, child);
      }
      yield "</multistatus>";
    };
    return pipeline(body, response.writeHead(207, { "content-type": "application/xml" }));
  }
  if (method === "GET") {
    const size = (await store.call("statStored", { path })).size ?? 0;
    const [range, first = 0, last] = /^bytes=(\d+)-(\d+)?$/.exec(headers.range ?? "") ?? [];
    const end = Math.min(size, Number(last ?? size) + 1);
    const start = Math.min(end, Number(first));
    const partial = range && { "content-range": `bytes ${start}-${end - 1}/${size}` };
    response.writeHead(partial ? 206 : 200, { "content-length": end - start, ...partial });
    return pipeline(store.read(path, start, end), response);
  }
  if (method === "PUT") await store.write(path, request);
  else if (method === "MKCOL") await store.call("makeStoredFolder", { path });
  else if (method === "MOVE") await store.call("moveStored", { path, to: pathOf(String(headers.destination)) });
  else if (method === "DELETE") await store.call("removeStored", { path });
  else throw new SkyliftError("invalid", `${method} is not served.`);
  response.writeHead(method === "DELETE" ? 204 : 201).end();
}
