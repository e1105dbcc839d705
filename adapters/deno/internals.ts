// What Deno's sockets lack, made out of private API: cheap reads, a reset, and the times of keep-alive. If that API
// looks different, they do without.

import type net from "node:net";
import { setInterval } from "node:timers";
import { binding, type Handle } from "../net/binding.ts";
import { BACKLOG } from "../runtime.ts";

/** A write that is still blocked after this long has unsent bytes before it, so the reset overtakes the FIN. */
const WRITE_WAIT_MS = 100;
const LISTEN_AGAIN_MS = 1000;

export type Conn =
  & Pick<Deno.TcpConn, "read" | "write" | "closeWrite" | "close" | "unref">
  & Partial<Pick<Deno.TcpConn, "setNoDelay" | "setKeepAlive">>
  & Record<"localAddr" | "remoteAddr", { hostname: string; port: number }>;

/** What lies under `Deno.Conn`, whose own `read` allocates as much as all the rest of a message does. */
export interface Core {
  internalRidSymbol: symbol;
  /** Gives 0 at the end. */
  read(rid: number, buffer: Uint8Array): Promise<number>;
  write(rid: number, bytes: Uint8Array): Promise<number>;
  shutdown(rid: number): Promise<void>;
  close(rid: number): void;
  cancelRead(rid: number): void;
  unrefOpPromise(pending: Promise<unknown>): void;
}

interface Internals {
  internal: symbol;
  [internal: symbol]: { core?: Core } | undefined;
  serveHttp(conn: Conn): { close(): void };
}

const deno = (globalThis as unknown as { Deno?: Internals }).Deno;
const found = deno?.[deno.internal]?.core;
const isWhole = typeof found?.internalRidSymbol === "symbol" &&
  [found.read, found.write, found.shutdown, found.close, found.cancelRead, found.unrefOpPromise, deno!.serveHttp]
    .every((part) => typeof part === "function");

export const core: Core | undefined = isWhole ? found : undefined;

export function ridOf(conn: Conn): number | undefined {
  // A Unix socket has no reset and no keep-alive.
  return "path" in conn.localAddr ? undefined : core && Reflect.get(conn, core.internalRidSymbol);
}

export function canReset(): boolean {
  const node = core && binding();
  return Boolean(node && "openFromRid" in node.TCP.prototype);
}

/** A `node:net` server that once found no free descriptor stops accepting, with no event, until it listens again. */
export function keepAccepting(server: net.Server): void {
  const timer = setInterval(() => {
    const handle = (server as { _handle?: { listen?(backlog: number): void } | null })._handle;
    if (handle?.listen) handle.listen(BACKLOG);
    else clearInterval(timer);
  }, LISTEN_AGAIN_MS).unref();
}

/** A second descriptor of the socket, on which any option can be set. There is none to be had during a write. */
export function twinOf(conn: Conn): Handle | undefined {
  const [node, rid] = [binding(), ridOf(conn)];
  if (!node || rid === undefined) return undefined;
  const twin = new node.TCP(node.constants.SOCKET);
  return twin.openFromRid?.(rid) === 0 ? twin : void twin.close();
}

/** Gives false during a write, when Deno refuses any option. */
export function setKeepAlive(conn: Conn, idleSeconds: number): boolean {
  const twin = twinOf(conn);
  twin?.setKeepAlive(true, idleSeconds);
  twin?.close();
  if (twin || !conn.setKeepAlive) return twin !== undefined;
  try {
    conn.setKeepAlive(true);
    return true;
  } catch {
    return false;
  }
}

/** Unlike Node's, Deno's handle is not freed by its `reset`. */
function resetAtLastClose(twin: Handle | undefined): void {
  twin?.reset();
  twin?.close();
}

/**
 * `close()` always sends FIN first, so a broken tunnel would look whole. `pending` are the calls that may still be
 * under way, and `twin` is one that was made before a blocked write. It is closed here.
 */
export async function reset(conn: Conn, pending: unknown[], twin = twinOf(conn)): Promise<void> {
  const rid = ridOf(conn);
  if (rid === undefined) return conn.close();
  // This comes first, so that the peer is also reset if the process ends now.
  resetAtLastClose(twin);
  core!.cancelRead(rid);
  const isFree = await new Promise((resolve) => {
    const timer = setTimeout(resolve, WRITE_WAIT_MS, false);
    Promise.allSettled(pending).then(() => {
      clearTimeout(timer);
      resolve(true);
    });
  });
  if (!isFree) return conn.close();
  if (!twin) resetAtLastClose(twinOf(conn));
  // An HTTP connection that is closed unread is the one owner of a socket that lets go of it without a FIN.
  deno!.serveHttp(conn).close();
}
