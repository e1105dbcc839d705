// The TCP sockets of this process's network namespace, as Linux lists them.

import { readFile } from "node:fs/promises";
import { endianness } from "node:os";
import { codeOf } from "../../adapters/errors.ts";
import { parseLocalAddress } from "../../core/policy/address.ts";

export const STATES = { halfOpen: "03", listening: "0A" };

/** Closed sockets (state 06) are left out, as a busy machine has tens of thousands. */
const ROW = /^ *\d+: (\w+):(\w+) (\w+):(\w+) (?!06)(\w+) \w+:(\w+)(?: +\S+){4} +(\d+)/gm;

export interface Endpoint {
  address: string;
  port: number;
}

export interface TcpSocket {
  localPort: number;
  remotePort: number;
  remoteAddress(): string | undefined;
  state: string;
  /** For a listener, the connections that wait to be accepted. */
  queued: number;
  /** It is 0 if no process has the socket. */
  inode: number;
}

export async function tcpSockets(): Promise<TcpSocket[]> {
  const tables = await Promise.all([
    readFile("/proc/net/tcp", "latin1"),
    // A system may have no IPv6.
    readFile("/proc/net/tcp6", "latin1").catch((error) => codeOf(error) === "ENOENT" ? "" : Promise.reject(error)),
  ]);
  return [...tables.join("").matchAll(ROW)].map(([, , localPort, remote, remotePort, state, queued, inode]) => ({
    localPort: parseInt(localPort, 16),
    remotePort: parseInt(remotePort, 16),
    remoteAddress: () => addressIn(remote),
    state,
    queued: parseInt(queued, 16),
    inode: Number(inode),
  }));
}

/** The kernel prints each 32 bits as a number in the processor's byte order. */
function addressIn(hex: string): string | undefined {
  const inOrder = hex.replace(/(..)(..)(..)(..)/g, endianness() === "LE" ? "$4$3$2$1" : "$&");
  return parseLocalAddress(`${inOrder.length === 8 ? "::ffff:" : ""}${inOrder.match(/.{4}/g)!.join(":")}`)?.text;
}
