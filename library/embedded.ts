// `createProxy` with sockets: the proxy inside an application that has its own listener.

import type net from "node:net";
import { ForeignSocket } from "../adapters/net/foreign.ts";
import type { Runtime } from "../adapters/runtime.ts";
import { ProxyError, usageError } from "../core/errors.ts";
import type { WayIn } from "../core/inbound/connection.ts";
import type { Duplex, Network, Peer, Socket } from "../core/network.ts";
import { isOpenProxy } from "../core/options/listening.ts";
import type { Config } from "../core/options/config.ts";
import type { ProxyOptions, TextFile } from "../core/options/types.ts";
import type { Endpoint } from "../core/options/values.ts";
import { parseAddress, parseLocalAddress } from "../core/policy/address.ts";
import { type ProxyControls, UNKNOWN_PEER } from "../core/proxy.ts";
import { checkAttachable, endpointOf, type HttpServer, refuseOwnPreamble, takeConnects } from "./attach.ts";
import { compileOn, partsOn } from "./parts.ts";

/** The options of `serve()`, less those for listening. */
export type EmbeddedOptions = ProxyOptions<string | TextFile>;

/** A `net.Socket` or a `tls.TLSSocket`. */
interface NodeStream {
  pipe: unknown;
  readonly remoteAddress?: string | undefined;
}

/** A proxy that is handed its connections, on this runtime's network. */
export interface EmbeddedProxy extends ProxyControls<EmbeddedOptions> {
  /**
   * Serves a pair of web streams, a `net.Socket` or a `Deno.Conn`, and resolves when that is closed. `peer` takes the
   * place of the socket's own remote address.
   */
  handle(socket: Duplex | NodeStream, peer?: Peer): Promise<void>;
  /** Takes the CONNECT requests of a `node:http` or `node:https` server, and leaves it all others. */
  attach(server: HttpServer): void;
}

const WHO_MAY = "say who may use it with `user`, `authenticate` or `allowClient`";
const EVERY_ADDRESS = parseAddress("::")!;

export function createProxyOn(runtime: Runtime, options: EmbeddedOptions = {}, network?: Network): EmbeddedProxy {
  const servers = new Set<HttpServer>();
  const detachments: (() => unknown)[] = [];
  /** The local ports of the open connections, each with their number. Where else they listen is not known. */
  const localPorts = new Map<number, number>();
  const listening = (): Endpoint[] => [...servers].flatMap((server) => endpointOf(server) ?? []);
  const { engine, controls } = partsOn(runtime, options, {
    configure: (given) => checked(compileOn(runtime, given, network), servers),
    network,
    bound: (port) => localPorts.has(port) ? [{ address: EVERY_ADDRESS, port }] : listening(),
  });

  async function serve(
    given: object,
    { peer, wayIn, at }: { peer?: Peer; wayIn?: WayIn; at?: Endpoint },
  ): Promise<void> {
    const socket = socketOf(runtime, given);
    const ends = socket.ends?.();
    const local = at?.address ?? parseLocalAddress(ends?.local.address ?? "");
    const port = at ? undefined : ends?.local.port;
    const refusal = local && isOpenProxy(local, engine.state.config) ? openProxy() : undefined;
    const count = (change: number): void => {
      const open = (localPorts.get(port!) ?? 0) + change;
      if (open > 0) localPorts.set(port!, open);
      else localPorts.delete(port!);
    };
    if (port) count(1);
    await engine.handle(socket, peer ?? (ends?.remote.address ? ends.remote : UNKNOWN_PEER), { wayIn, refusal });
    if (port) count(-1);
  }

  function attach(server: HttpServer): void {
    checkAttachable(server);
    checked(engine.state.config, [server]);
    servers.add(server);
    const stopTaking = takeConnects(server, (socket, wayIn) => serve(socket, { wayIn, at: endpointOf(server) }));
    const onListening = (): void => {
      try {
        checked(engine.state.config, [server]);
      } catch (error) {
        server.emit("error", error);
      }
    };
    server.on("listening", onListening);
    detachments.push(stopTaking, () => server.off("listening", onListening));
  }

  function close(options?: Parameters<EmbeddedProxy["close"]>[0]): Promise<void> {
    const drained = controls.close(options);
    for (const detach of detachments.splice(0)) detach();
    return drained;
  }

  return {
    handle: (socket, peer) => serve(socket, { peer }),
    attach,
    ...controls,
    close,
    [Symbol.asyncDispose]: () => close(),
  };
}

function checked(config: Config, servers: Iterable<HttpServer>): Config {
  for (const server of servers) {
    refuseOwnPreamble(config);
    const endpoint = endpointOf(server);
    if (endpoint && isOpenProxy(endpoint.address, config)) {
      throw usageError(`listening on ${endpoint.address.text} would make an open proxy; ${WHO_MAY}`);
    }
  }
  return config;
}

/** The runtimes' own web streams lose half-close, so they are used only where there is nothing else. */
function socketOf(runtime: Runtime, given: object): Socket {
  if (typeof Object(given).pipe === "function") {
    if ("encrypted" in given) runtime.mendTls?.(given as unknown as net.Socket);
    return new ForeignSocket(given as net.Socket);
  }
  const socket = runtime.wrap?.(Object(given)) ?? given as Socket;
  if (socket?.direct || [socket?.readable?.getReader, socket?.writable?.getWriter].every(Boolean)) return socket;
  throw usageError(
    "`handle` takes a pair of web streams, a net.Socket or a Deno.Conn; for Bun.listen, use socketHandlers",
  );
}

function openProxy(): ProxyError {
  return new ProxyError("http_request_denied", "this proxy serves only loopback", { detail: WHO_MAY });
}
