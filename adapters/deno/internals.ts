// What Deno's sockets lack, made out of private API: a reset, and the times of keep-alive. If that API looks different,
// they do without.

import { binding, type Handle } from "../net/binding.ts";

/** A write that is still blocked after this long has unsent bytes before it, which no FIN can overtake. */
const WRITE_WAIT_MS = 100;

interface Internals {
  internal: symbol;
  [internal: symbol]: { core?: { internalRidSymbol: symbol; cancelRead?(rid: number): void } } | undefined;
  serveHttp?(conn: Deno.Conn): { close(): void };
}

function internalsOf(conn: Deno.Conn): { rid: number; cancelRead(): void; drop(): void } | undefined {
  const deno = Deno as unknown as Internals;
  const { internalRidSymbol, cancelRead } = deno[deno.internal]?.core ?? {};
  const { serveHttp } = deno;
  if (!internalRidSymbol || !cancelRead || !serveHttp) return undefined;
  const rid = Reflect.get(conn, internalRidSymbol);
  // An HTTP connection that is closed unread is the one owner of a socket that lets go of it without a FIN.
  return { rid, cancelRead: () => cancelRead(rid), drop: () => serveHttp(conn).close() };
}

/** A second descriptor of the socket, on which any option can be set. There is none to be had during a write. */
export function twinOf(conn: Deno.Conn): Handle | undefined {
  const [node, internals] = [binding(), internalsOf(conn)];
  if (!node || !internals) return undefined;
  const twin = new node.TCP(node.constants.SOCKET);
  return twin.openFromRid?.(internals.rid) === 0 ? twin : void twin.close();
}

/**
 * `close()` always sends FIN first, so a broken tunnel would look whole. `pending` are the calls that may still be
 * under way, and `twin` is one that was made before a blocked write.
 */
export async function reset(conn: Deno.Conn, pending: unknown[], twin = twinOf(conn)): Promise<void> {
  const internals = internalsOf(conn);
  if (!internals) return conn.close();
  // This comes first, so that the peer is also reset if the process ends now.
  twin?.reset();
  internals.cancelRead();
  const isFree = await new Promise((resolve) => {
    const timer = setTimeout(resolve, WRITE_WAIT_MS, false);
    Promise.allSettled(pending).then(() => {
      clearTimeout(timer);
      resolve(true);
    });
  });
  if (!isFree) return conn.close();
  if (!twin) twinOf(conn)?.reset();
  internals.drop();
}
