// node:http expects an agent to serve one scheme, and asks for its protocol and port before it shows the request.

import http from "node:http";
import https from "node:https";
import { authority } from "../../core/policy/target.ts";

/** As an agent's default port, this shows that the request had none. */
export const NO_PORT = 65_536;

/** Without a protocol, an agent fits a request of either. A global agent must have one, and only the stack says which. */
export function protocolFor(agent: http.Agent): string | undefined {
  if (agent !== http.globalAgent && agent !== https.globalAgent) return undefined;
  const { stackTraceLimit } = Error;
  // This function, the getter, ClientRequest and its caller, with one to spare.
  Reflect.set(Error, "stackTraceLimit", 5);
  const { stack } = new Error();
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  return /node:https:|\/https\.[jt]s:/.test(String(stack).split("\n").slice(3).join()) ? "https:" : "http:";
}

/** node:http has put the port in `Host`, as it was not the agent's default. Some servers then find no such site. */
export function dropDefaultPort(request: http.ClientRequest, { host, port, headers }: http.RequestOptions): void {
  if (Array.isArray(headers) || Object.keys(headers ?? {}).some((name) => name.toLowerCase() === "host")) return;
  const made = authority({ host: host!.replace(/^\[(.*)\]$/, "$1"), port: Number(port) });
  if (request.getHeader("host") !== made) return;
  const bare = made.slice(0, made.lastIndexOf(":"));
  if (!request.headersSent) return void request.setHeader("Host", bare);
  // With `Expect`, the head is already text, and waits for a socket.
  const rendered = request as unknown as { _header: string; outputData: { data: unknown }[] };
  const mend = (head: string): string => head.replace(`\r\nHost: ${made}\r\n`, () => `\r\nHost: ${bare}\r\n`);
  rendered._header = mend(rendered._header);
  for (const queued of rendered.outputData) if (typeof queued.data === "string") queued.data = mend(queued.data);
}
