// Over a real socket, node:tls takes the handle. Over a stream it has none, and loses what these make up for.

import tls, { type TLSSocket } from "node:tls";
import type { SocketSurface } from "./socket_surface.ts";

const ADDRESSES = ["localAddress", "localFamily", "localPort", "remoteAddress", "remoteFamily", "remotePort"] as const;

/**
 * A caller's TLS socket does not show itself to its stream. Having asked for the stream's `allowHalfOpen`, it calls one
 * of these two on itself, and so they are watched until then or until the present code has run.
 */
export function watchForTls(stream: object, onFound: (secured: TLSSocket) => void): void {
  const name = "Bun" in globalThis ? "connect" : "_init";
  const prototype = tls.TLSSocket.prototype as unknown as Record<string, (...args: unknown[]) => unknown>;
  const [method, isOwn] = [prototype[name], Object.hasOwn(prototype, name)];
  function restore(): void {
    if (prototype[name] !== watching) return;
    if (isOwn) prototype[name] = method;
    else delete prototype[name];
  }
  function watching(this: TLSSocket, ...args: unknown[]): unknown {
    restore();
    const [given] = args.flat();
    if (given === stream || Object(given).socket === stream) onFound(this);
    return method.apply(this, args);
  }
  prototype[name] = watching;
  queueMicrotask(restore);
}

export function lendHandle(tunnel: SocketSurface, secured: TLSSocket): void {
  for (const name of ADDRESSES) Object.defineProperty(secured, name, { get: () => tunnel[name], configurable: true });
  Object.assign(secured, {
    address: () => tunnel.address(),
    ref: () => (tunnel.ref(), secured),
    unref: () => (tunnel.unref(), secured),
  });
  if ("Deno" in globalThis) holdBackCiphertext(tunnel, secured);
}

/** When its reader is behind, Deno's TLS goes on taking all that comes, and then loses the end. */
function holdBackCiphertext(tunnel: SocketSurface, secured: TLSSocket): void {
  const { push, _read } = secured;
  Object.assign(secured, {
    push(chunk: unknown) {
      if (!push.call(secured, chunk) && chunk !== null) tunnel.pause();
      return true;
    },
    _read(size: number) {
      tunnel.resume();
      _read.call(secured, size);
    },
  });
}
