import { asProxyError, ignore } from "../errors.ts";
import type { Field } from "../http/field_line.ts";
import { fieldValue, type RequestHead, requestParser } from "../http/head.ts";
import { linger, ownReply, refusal } from "../http/reply.ts";
import { Channel } from "../io/channel.ts";
import { parserFor, peek } from "../io/parser.ts";
import { idleTooLong } from "../io/relay.ts";
import { Watchdog } from "../io/watchdog.ts";
import type { Peer, Socket } from "../network.ts";
import { type Address, isLoopback, parseLocalAddress } from "../policy/address.ts";
import { parseHost } from "../policy/target.ts";
import type { Engine } from "../server/engine.ts";
import { proxyHeader } from "../server/proxy_header.ts";
import { liveTotals, metrics } from "./metrics.ts";
import { page } from "./page.ts";

const MAX_CONNECTIONS = 64;
/** For a whole connection: one request and its reply. */
const DEADLINE_MS = 10_000;
const PAGE_TUNNELS = 200;

interface Reply {
  status?: number;
  type?: string;
  body: string;
  fields?: Field[];
}

type Routes = Record<string, (engine: Engine) => Reply>;

const OPEN_ROUTES: Routes = {
  "/healthz": ({ state }) => state.isDraining ? { status: 503, body: "draining\n" } : { body: "ok\n" },
  "/metrics": (engine) => ({ type: "text/plain; version=0.0.4; charset=utf-8", body: metrics(engine) }),
};

/** These show who connects where. */
const LOOPBACK_ROUTES: Routes = {
  "/": () => {
    const nonce = crypto.getRandomValues(new Uint32Array(4)).join("");
    const policy = `default-src 'none'; connect-src 'self'; img-src data:; script-src 'nonce-${nonce}'; ` +
      `style-src 'nonce-${nonce}'; frame-ancestors 'none'`;
    return { type: "text/html; charset=utf-8", body: page(nonce), fields: [["Content-Security-Policy", policy]] };
  },
  "/tunnels": (engine) => json(engine.tunnels()),
  "/?data": (engine) =>
    json({
      ...liveTotals(engine),
      draining: engine.state.isDraining,
      tunnels: engine.tunnels(PAGE_TUNNELS),
      refusals: engine.state.stats.refusals,
    }),
};

/** The read-only server behind `--admin`. */
export class Admin {
  readonly #engine: Engine;
  readonly #open = new Set<Watchdog>();

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  async handle(socket: Socket, peer: Peer): Promise<void> {
    const client = new Channel(socket);
    const watchdog = new Watchdog();
    // The oldest gives way, so that silent sockets cannot keep a health check out.
    if (this.#open.size === MAX_CONNECTIONS) this.#end(this.#open.values().next().value!);
    this.#open.add(watchdog);
    await watchdog.wait(this.#answer(client, peer), DEADLINE_MS, idleTooLong).catch(ignore);
    this.#end(watchdog);
    client.close();
  }

  close(): void {
    for (const watchdog of this.#open) this.#end(watchdog);
  }

  #end(watchdog: Watchdog): void {
    watchdog.cancel(undefined);
    this.#open.delete(watchdog);
  }

  async #answer(client: Channel, peer: Peer): Promise<void> {
    let bytes: Uint8Array;
    try {
      const address = parseLocalAddress(peer.address);
      const isLocal = address !== undefined && !await this.#skipProxyHeader(client, address) && isLoopback(address);
      const head = await client.parse(requestParser());
      if (!head) return;
      const { status = 200, type, body, fields = [] } = route(this.#engine, head, isLocal);
      bytes = ownReply(status, body, { type, method: head.method, fields: [...fields, ["Cache-Control", "no-store"]] });
    } catch (error) {
      bytes = refusal(asProxyError(error), {});
    }
    await client.write(bytes);
    await linger(client);
  }

  /** A listed balancer may send one before its health check. Gives true if it did. */
  async #skipProxyHeader(client: Channel, address: Address): Promise<boolean> {
    if (!this.#engine.state.config.balancers?.find(address)) return false;
    // Neither GET nor HEAD begins as a header does.
    const firstByte = await client.parse(peek);
    return (firstByte === 0x50 || firstByte === 0x0d) && await client.parse(parserFor(proxyHeader())) !== undefined;
  }
}

function route(engine: Engine, { method, target, fields }: RequestHead, isFromLoopback: boolean): Reply {
  if (method !== "GET" && method !== "HEAD") {
    return { status: 405, body: "read-only\n", fields: [["Allow", "GET, HEAD"]] };
  }
  const path = target === "/?data" ? target : target.split("?")[0];
  if (Object.hasOwn(OPEN_ROUTES, path)) return OPEN_ROUTES[path](engine);
  if (!Object.hasOwn(LOOPBACK_ROUTES, path)) return { status: 404, body: "try /, /tunnels, /metrics or /healthz\n" };
  // The Host check stops a web page that has pointed its own name at 127.0.0.1 (DNS rebinding).
  const host = parseHost(fieldValue(fields, "host")?.replace(/:\d+$/, "") ?? "");
  const isLocal = isFromLoopback && (host?.address ? isLoopback(host.address) : host?.host === "localhost");
  return isLocal
    ? LOOPBACK_ROUTES[path](engine)
    : { status: 403, body: "only for loopback clients, at a loopback name\n" };
}

function json(value: unknown): Reply {
  return { type: "application/json", body: `${JSON.stringify(value)}\n` };
}
