import type { Network, Peer, Socket } from "./network.ts";
import { compile, type Config } from "./options/config.ts";
import type { Duration, ProxyOptions, ProxyRecord } from "./options/types.ts";
import { Engine } from "./server/engine.ts";

/** What every proxy offers, whether or not it listens. */
export interface ProxyControls<Options> extends AsyncDisposable {
  /** The open tunnels and plain HTTP requests, as their records stand so far. */
  tunnels(): ProxyRecord[];
  /** Ends the open tunnel or plain request that has this record `id`. Gives false if there is none. */
  disconnect(id: string): boolean;
  /**
   * Changes the given options for new requests, all at once; `undefined` restores a default. Open tunnels go on,
   * unless `revokeOnReload` is set.
   * A bad option throws, and then nothing has changed.
   */
  update(options: Options): void;
  /** Stops taking requests, lets open ones finish for `grace`, and ends the rest. Resolves after the last record. */
  close(options?: { grace?: Duration | undefined }): Promise<void>;
}

/** A proxy that is handed its connections. */
export interface ProxyHandler extends ProxyControls<ProxyOptions> {
  /** Serves one client connection, and resolves when it is closed. */
  handle(duplex: Socket, peer?: Peer): Promise<void>;
}

/** Makes a proxy that serves any duplex, and reaches the world only through `network`. */
export function createProxy(options: ProxyOptions, network: Network): ProxyHandler {
  const engine = new Engine(compile(options, network), network);
  return {
    handle: (duplex, peer = UNKNOWN_PEER) => engine.handle(duplex, peer),
    ...controlsOf(engine, options, (next) => compile(next, network)),
  };
}

export const UNKNOWN_PEER: Peer = { address: "unknown" };

export function controlsOf<Options extends object>(
  engine: Engine,
  options: Options,
  configure: (options: Options) => Config,
): ProxyControls<Options> {
  let current = { ...options };
  return {
    tunnels: () => engine.tunnels(),
    disconnect: (id) => engine.disconnect(id),
    update(changes) {
      engine.replaceConfig(configure({ ...current, ...changes }));
      current = { ...current, ...changes };
    },
    close: (options) => engine.close(options),
    [Symbol.asyncDispose]: () => engine.close(),
  };
}
