// What stands in for capture where the kernel cannot do it: each name listens on the likely ports of its own address.

import type { Listener } from "../../../adapters/runtime.ts";
import { messageOf } from "../../../core/errors.ts";
import { say } from "../../output/streams.ts";

/** Beyond this, the name that was asked for longest ago stops listening until it is asked for again. */
const MAX_SOCKETS = 4096;

type Closable = Pick<Listener, "close">;

/** Gives the function that has a name listen, if it does not yet. */
export function nameListeners(
  ports: readonly number[],
  listen: (address: string, target: { host: string; port: number }) => Promise<Closable>,
): (host: string, address: string) => Promise<unknown> {
  const open = new Map<string, Promise<(Closable | undefined)[]>>();
  const taken = new Set<number>();
  const listenOnAll = (host: string, address: string): Promise<(Closable | undefined)[]> =>
    Promise.all(ports.map((port) =>
      listen(address, { host, port }).catch((error) => {
        if (!taken.has(port)) {
          say(`${host}:${port} is not carried, as the port is not free inside: ${messageOf(error)}`);
        }
        return void taken.add(port);
      })
    ));
  return (host, address) => {
    const listeners = open.get(host) ?? listenOnAll(host, address);
    open.delete(host);
    open.set(host, listeners);
    if (open.size * ports.length > MAX_SOCKETS) {
      const [[oldest, closing]] = open;
      open.delete(oldest);
      closing.then((all) => all.forEach((listener) => listener?.close()));
    }
    return listeners;
  };
}
