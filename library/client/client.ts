import { clearInterval } from "node:timers";
import { networkOf } from "../../adapters/network.ts";
import type { Runtime } from "../../adapters/runtime.ts";
import { requireVersionFor } from "../../adapters/versions.ts";
import type { Network } from "../../core/network.ts";
import { naming } from "../../core/options/table.ts";
import { text } from "../../core/options/values.ts";
import { authority, parseTarget } from "../../core/policy/target.ts";
import { Engine } from "../../core/server/engine.ts";
import { checkPacFile } from "../optional.ts";
import { guardedAgents } from "./agent.ts";
import { copyOf, established, holdSocket } from "./held_socket.ts";
import { type ClientConfig, compileForClient } from "./options.ts";
import { Securer } from "./secure.ts";
import { keepProcessAlive, type Opener, Tunnel } from "./tunnel.ts";
import { Tunnels } from "./tunnels.ts";
import type { Client, ClientOptions } from "./types.ts";
import { dialOptionsOf } from "./dial_options.ts";

export async function createClientOn(runtime: Runtime, options: ClientOptions): Promise<Client> {
  requireVersionFor("the client");
  const network: Network = {
    ...networkOf(runtime),
    // The caller's own socket keeps the process alive, or does not.
    dial: (...args) => runtime.dial(...args).then((socket) => (socket.unref(), socket)),
  };
  let current = { ...options };
  let compiled = compileForClient(options, network);
  let securer = securerFor(compiled);
  const engine = new Engine(compiled.config, network);
  await checkPacFile(engine);
  const tunnels = new Tunnels(engine, runtime);

  const open: Opener = (host, port, { options = {}, isSecure, sameAs, isForHttp, ...hooks } = {}) => {
    const target = parseTarget(authority({ host: host.replace(/^\[(.*)\]$/, "$1"), port }));
    const dialOptions = dialOptionsOf(options, target);
    const held = isSecure ? securer.hold(target, copyOf(options), sameAs) : holdSocket(target, copyOf(options), false);
    runtime.mendTls?.(held.socket);
    // The caller may start TLS over any other socket.
    const needsRelay = held.needsRelay || runtime.hidesTlsBytes && !isSecure && !isForHttp;
    tunnels.add(new Tunnel(held, target, { options, dialOptions, needsRelay, ...hooks }));
    return held.socket;
  };
  const agents = guardedAgents(open);
  const { fetch, retire } = (await loadFetch()).guardedFetch(open, () => compiled.maxBodySize);

  /** A connection that was kept alive would carry a request that the rules never saw. */
  function retireConnections(): void {
    retire();
    for (const agent of Object.values(agents)) agent.retire();
  }

  function close(options?: Parameters<Client["close"]>[0]): Promise<void> {
    const drained = engine.close(options);
    retireConnections();
    const hold = keepProcessAlive();
    return drained.finally(() => clearInterval(hold));
  }

  return {
    fetch,
    ...agents,
    async socket(given, { signal } = {}) {
      const { host, port } = naming("target", () => parseTarget(text(given)));
      signal?.throwIfAborted();
      let onListed!: () => void;
      const listed = new Promise<void>((resolve) => onListed = resolve);
      const socket = await established(open(host, port, { onListed }), "connect", signal);
      return listed.then(() => socket);
    },
    tunnels() {
      tunnels.updateCounts();
      return engine.tunnels();
    },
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

/** The first undici to load becomes the dispatcher of Node's own `fetch`. Using `Headers` loads Node's own. */
function loadFetch(): Promise<typeof import("./fetch.ts")> {
  new Headers();
  return import("./fetch.ts");
}
