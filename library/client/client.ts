import type { Socket } from "node:net";
import { networkOf } from "../../adapters/network.ts";
import type { Runtime } from "../../adapters/runtime.ts";
import { requireVersionFor } from "../../adapters/versions.ts";
import type { Network } from "../../core/network.ts";
import { naming } from "../../core/options/table.ts";
import { text } from "../../core/options/values.ts";
import { authority, parseTarget } from "../../core/policy/target.ts";
import { Engine } from "../../core/server/engine.ts";
import { TunnelAgent } from "./agent.ts";
import { established, type Opener } from "./opener.ts";
import { type ClientConfig, compileForClient } from "./options.ts";
import { Securer } from "./secure.ts";
import type { ClientSocket } from "./socket.ts";
import { Tunnels } from "./tunnels.ts";
import type { Client, ClientOptions } from "./types.ts";

export async function createClientOn(runtime: Runtime, options: ClientOptions): Promise<Client> {
  requireVersionFor("the client");
  const network: Network = {
    ...networkOf(runtime),
    // `Tunnels` decides what keeps the process alive.
    dial: (...args) => runtime.dial(...args).then((socket) => (socket.unref(), socket)),
  };
  let current = { ...options };
  let compiled = compileForClient(options, network);
  let securer = securerFor(compiled);
  const engine = new Engine(compiled.config, network);
  const tunnels = new Tunnels(engine);

  const open: Opener = (host, port, { tls, wordReset, ...options }) => {
    const target = parseTarget(authority({ host: host.replace(/^\[(.*)\]$/, "$1"), port }));
    const openTunnel = (): ClientSocket => Object.assign(tunnels.open(target, options), wordReset && { wordReset });
    return tls ? securer.secure(openTunnel, target.host, tls) : openTunnel();
  };
  const agent = new TunnelAgent(open);
  const { fetch, retire } = (await loadFetch()).guardedFetch(open, () => compiled.maxBodySize);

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
    async socket(given, { signal } = {}) {
      const target = naming("target", () => parseTarget(text(given)));
      signal?.throwIfAborted();
      return await established(tunnels.open(target), "connect", signal) as unknown as Socket;
    },
    tunnels: () => engine.tunnels(),
    disconnect: (id) => engine.disconnect(id),
    update(changes) {
      compiled = compileForClient({ ...current, ...changes }, network);
      securer = securerFor(compiled);
      engine.replaceConfig(compiled.config);
      current = { ...current, ...changes };
      retireConnections();
    },
    close,
    [Symbol.asyncDispose]: () => close(),
  };
}

function securerFor({ credentials, config }: ClientConfig): Securer {
  return new Securer(credentials, config.settings.connectTimeout);
}

/** The first undici to load becomes the dispatcher of Node's own `fetch`. Using `Response` loads Node's own. */
function loadFetch(): Promise<typeof import("./fetch.ts")> {
  new Response();
  return import("./fetch.ts");
}
