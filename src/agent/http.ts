import { type IncomingMessage, request } from "node:http";

/** In the node's folder, which only the account can enter. */
export const agentSocket = "agent.sock";

export function post(socketPath: string, path: string, body: object, signal?: AbortSignal): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    const headers = { "content-type": "application/json" };
    request({ socketPath, path, method: "POST", headers, agent: false, signal }, resolve)
      .on("error", reject)
      .end(JSON.stringify(body));
  });
}
