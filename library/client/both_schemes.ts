// `client.agent`. node:http expects an agent to serve one scheme, and asks for its protocol and port before it shows the
// request.

import http from "node:http";
import https from "node:https";
import { usageError } from "../../core/errors.ts";
import { authority } from "../../core/policy/target.ts";

/** As an agent's default port, this shows that the request had none. */
const NO_PORT = 65_536;
/** The frames of the protocol's getter, of `ClientRequest`, and of its caller. */
const FRAMES = 5;

export interface RequestOptions extends https.RequestOptions {
  isSecure?: boolean;
  /** Set by `https.request`. */
  _defaultAgent?: https.Agent;
}

// deno-lint-ignore no-explicit-any
type AgentClass = new (...args: any[]) => https.Agent & {
  addRequest(request: http.ClientRequest, options: RequestOptions): void;
};

export function forBothSchemes<Base extends AgentClass>(make: (isSecure: typeof isMeantForTls) => Base): Base {
  return class extends make(isMeantForTls) {
    // deno-lint-ignore no-explicit-any
    constructor(...args: any[]) {
      super(...args);
      Object.defineProperties(this, {
        defaultPort: { value: NO_PORT },
        protocol: { get: () => protocolFor(this), set() {} },
      });
    }

    override addRequest(request: http.ClientRequest, options: RequestOptions): void {
      const isSecure = request.protocol === "https:" || options._defaultAgent instanceof https.Agent;
      const defaultPort = isSecure ? 443 : 80;
      if (Number(options.port) === defaultPort) dropDefaultPort(request, options);
      const port = Number(options.port) === NO_PORT ? defaultPort : options.port;
      super.addRequest(request, { ...options, port, isSecure });
    }
  };
}

/** A mocking library calls `createConnection` itself, without the request. What it leaves unclear is not sent. */
function isMeantForTls({ isSecure, protocol, _defaultAgent, method, headers }: RequestOptions): boolean {
  if (isSecure !== undefined) return isSecure;
  if (protocol) return protocol !== "http:";
  if (_defaultAgent instanceof https.Agent) return true;
  if (!method && !headers) return false;
  throw usageError("`agent` cannot tell this request's scheme; use `httpAgent` or `httpsAgent`");
}

/**
 * Without a protocol, an agent fits a request of either scheme. A global agent must have one, and only the stack says
 * whether node:https is asking. A wrong answer makes the request throw: it never decides whether TLS is used.
 */
function protocolFor(agent: http.Agent): string | undefined {
  if (agent !== http.globalAgent && agent !== https.globalAgent) return undefined;
  const { stackTraceLimit } = Error;
  Reflect.set(Error, "stackTraceLimit", FRAMES);
  const { stack } = new Error();
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  return /[( ](?:node:https|ext:deno_node\/https\.ts):\d+:\d+\)?$/m.test(String(stack)) ? "https:" : "http:";
}

/** node:http has put the port in `Host`, as it was not the agent's default. Some servers then find no such site. */
function dropDefaultPort(request: http.ClientRequest, { host, port, headers }: http.RequestOptions): void {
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
