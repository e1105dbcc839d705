// Dialling with node:net. Deno and Bun borrow it where their own falls short.

import net from "node:net";
import { networkInterfaces } from "node:os";
import { parseLocalAddress } from "../../core/policy/address.ts";
import { dialError } from "../errors.ts";

export function startDial(host: string, port: number, { localAddress }: { localAddress?: string }): net.Socket {
  return net.connect({ host, port, allowHalfOpen: true, noDelay: true, localAddress });
}

/** Waits for a dial, and calls `wrap` before any data can arrive. */
export function finishDial<Socket>(
  native: net.Socket,
  signal: AbortSignal,
  wrap: (native: net.Socket) => Socket,
): Promise<Socket> {
  return new Promise((resolve, reject) => {
    // Not net.connect's own `signal`, which would also end the established socket.
    const fail = (cause: unknown): void => {
      signal.removeEventListener("abort", fail);
      native.destroy();
      reject(dialError(cause));
    };
    signal.addEventListener("abort", fail);
    native.on("error", fail).once("connect", () => {
      signal.removeEventListener("abort", fail);
      resolve(wrap(native.off("error", fail)));
    });
  });
}

export function isInterfaceAddress(address: string): boolean {
  return Object.values(networkInterfaces()).flat().some((entry) => parseLocalAddress(entry!.address)?.text === address);
}
