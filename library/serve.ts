import process from "node:process";
import { listenError } from "../adapters/errors.ts";
import type { Listener, OnSocket, Runtime } from "../adapters/runtime.ts";
import { Admin } from "../core/admin/admin.ts";
import { badOption, usageError } from "../core/errors.ts";
import type { Config } from "../core/options/config.ts";
import { type Listening, refuseOpenProxy, splitOptions } from "../core/options/listening.ts";
import type { ServeOptions } from "../core/options/types.ts";
import type { Endpoint } from "../core/options/values.ts";
import { option, phrase } from "../core/phrase.ts";
import { isUnspecified } from "../core/policy/address.ts";
import { authority } from "../core/policy/target.ts";
import type { ProxyControls } from "../core/proxy.ts";
import type { Engine } from "../core/server/engine.ts";
import { checkPacFile } from "./optional.ts";
import { compileOn, partsOn } from "./parts.ts";

/** A proxy that is listening. */
export interface ProxyServer extends ProxyControls<ServeOptions> {
  /** What a client on this machine uses as its proxy URL. */
  readonly url: string;
  readonly port: number;
  /** Set if the `admin` option was. */
  readonly adminUrl?: string;
}

/** Reads the files and checks everything that can be checked without listening. */
export function prepare(runtime: Runtime, options: ServeOptions): { listening: Listening; config: Config } {
  const { listening, rest } = splitOptions(options);
  const config = compileOn(runtime, rest);
  refuseOpenProxy(listening.listen, config);
  // Elsewhere the runtimes ignore it, or the system gives every connection to one process.
  if (listening.reusePort && process.platform !== "linux") {
    throw usageError(phrase`${option("reusePort")} works only on Linux`);
  }
  const lacked = listening.reusePort && runtime.lackedForReusePort?.();
  if (lacked) throw usageError(phrase`${option("reusePort")} needs ${lacked}`);
  return { listening, config };
}

export async function serveOn(runtime: Runtime, options: ServeOptions = {}): Promise<ProxyServer> {
  return (await startProxy(runtime, options)).server;
}

/** With the engine, for a caller that has connections of its own to hand in. */
export async function startProxy(
  runtime: Runtime,
  options: ServeOptions,
): Promise<{ server: ProxyServer; engine: Engine }> {
  const { listening } = splitOptions(options);
  const bound: Endpoint[] = [];
  const { engine, controls } = partsOn(runtime, options, {
    configure(given) {
      const next = prepare(runtime, given);
      refuseMove(listening, next.listening);
      return next.config;
    },
    bound: () => bound,
  });
  await checkPacFile(engine);
  const admin = new Admin(engine);

  async function open(endpoint: Endpoint, onSocket: OnSocket, reusePort = false): Promise<Listener> {
    const listener = await listenOn(runtime, { ...endpoint, reusePort }, onSocket).catch((error) => {
      engine.close();
      throw error;
    });
    bound.push({ ...endpoint, port: listener.port });
    return listener;
  }

  // The admin port opens first, so that it is known as our own before any tunnel can ask for it.
  const adminListener = listening.admin && await open(listening.admin, (socket, peer) => admin.handle(socket, peer));
  const listener = await open(listening.listen, (socket, peer) => engine.handle(socket, peer), listening.reusePort)
    .catch((error) => {
      adminListener?.close();
      throw error;
    });

  async function close(options?: Parameters<ProxyServer["close"]>[0]): Promise<void> {
    const drained = engine.close(options);
    listener.close();
    await drained;
    adminListener?.close();
    admin.close();
  }

  const server: ProxyServer = {
    url: localUrl(engine.state.config.tls ? "https" : "http", { ...listening.listen, port: listener.port }),
    port: listener.port,
    adminUrl: adminListener && localUrl("http", { ...listening.admin!, port: adminListener.port }),
    ...controls,
    close,
    [Symbol.asyncDispose]: () => close(),
  };
  return { server, engine };
}

export function listenOn(
  runtime: Runtime,
  { address, port, reusePort }: Endpoint & { reusePort?: boolean },
  onSocket: OnSocket,
): Promise<Listener> {
  return runtime.listen({ address: address.text, port, reusePort }, onSocket).catch((error) => {
    throw listenError(authority({ host: address.text, port }), error);
  });
}

function refuseMove(before: Listening, after: Listening): void {
  const spell = (value: Listening[keyof Listening]): unknown =>
    typeof value === "object" ? `${value.address.text} ${value.port}` : value;
  for (const name of ["listen", "admin", "reusePort"] as const) {
    if (spell(before[name]) !== spell(after[name])) throw badOption(name, "this takes a restart to change");
  }
}

function localUrl(scheme: string, { address, port }: Endpoint): string {
  const loopback = address.family === 4 ? "127.0.0.1" : "::1";
  return `${scheme}://${authority({ host: isUnspecified(address) ? loopback : address.text, port })}`;
}
