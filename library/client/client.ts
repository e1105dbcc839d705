import type { Agent } from "node:http";
import type { Duplex } from "node:stream";
import { networkOf } from "../../adapters/network.ts";
import type { Runtime } from "../../adapters/runtime.ts";
import { requireVersionFor } from "../../adapters/versions.ts";
import type { Network } from "../../core/network.ts";
import { naming } from "../../core/options/table.ts";
import { text } from "../../core/options/values.ts";
import { authority, parseTarget } from "../../core/policy/target.ts";
import type { ProxyControls } from "../../core/proxy.ts";
import { Engine } from "../../core/server/engine.ts";
import { type Opener, TunnelAgent } from "./agent.ts";
import { guardedFetch } from "./fetch.ts";
import { type ClientOptions, compileForClient } from "./options.ts";
import { secure } from "./secure.ts";
import { Tunnels } from "./tunnels.ts";

export type { ClientOptions };

/** Ways to connect that all go through the same rules. Each connection is one request, with one record. */
export interface Client extends ProxyControls<ClientOptions> {
  /** The standard `fetch`. A refusal rejects with a `ProxyError`. */
  readonly fetch: (input: string | URL | Request, init?: RequestInit) => Promise<Response>;
  /** One agent for `node:http` and `node:https`, and for the libraries that take one. */
  readonly agent: Agent;
  /** A connection to `"host:port"`, for libraries that take a `net.Socket`. `signal` cancels only the attempt. */
  socket(target: string, options?: { signal?: AbortSignal | undefined }): Promise<Duplex>;
}

export function createClientOn(runtime: Runtime, options: ClientOptions): Client {
  requireVersionFor("the client");
  const network: Network = {
    ...networkOf(runtime),
    // `Tunnels` decides what keeps the process alive.
    dial: (...args) => runtime.dial(...args).then((socket) => (socket.unref(), socket)),
  };
  let current = { ...options };
  let { config, ca } = compileForClient(options, network);
  const engine = new Engine(config, network);
  const tunnels = new Tunnels(engine);

  const open: Opener = async (host, port, tls) => {
    const target = parseTarget(authority({ host: host.replace(/^\[(.*)\]$/, "$1"), port }));
    const tunnel = await tunnels.open(target);
    if (!tls) return tunnel;
    return secure(tunnel, { ...tls, ca: tls.ca ?? ca, host: target.host }, config.settings.connectTimeout);
  };
  const agent = new TunnelAgent(open);
  const { fetch, retire } = guardedFetch(open);

  /** A connection that was kept alive would carry a request that the rules never saw. */
  function retireConnections(): void {
    retire();
    agent.retire();
  }

  function close(options?: Parameters<Client["close"]>[0]): Promise<void> {
    const drained = engine.close(options);
    retireConnections();
    return tunnels.holding(drained);
  }

  return {
    fetch,
    agent,
    socket: async (target, { signal } = {}) =>
      await tunnels.open(naming("target", () => parseTarget(text(target))), signal),
    tunnels: () => engine.tunnels(),
    disconnect: (id) => engine.disconnect(id),
    update(changes) {
      ({ config, ca } = compileForClient({ ...current, ...changes }, network));
      engine.replaceConfig(config);
      current = { ...current, ...changes };
      retireConnections();
    },
    close,
    [Symbol.asyncDispose]: () => close(),
  };
}
