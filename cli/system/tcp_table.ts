// The TCP sockets of this process's network namespace, as Linux lists them.

import { Buffer } from "node:buffer";
import { closeSync, existsSync, openSync, readSync } from "node:fs";
import { endianness } from "node:os";
import { setImmediate } from "node:timers/promises";
import { parseLocalAddress } from "../../core/policy/address.ts";

export const STATES = { halfOpen: "03", listening: "0A" };

/** Closed sockets (state 06) are left out, as a busy machine has tens of thousands. */
const ROW = /^ *\d+: (\w+):(\w+) (\w+):(\w+) (?!06)(\w+) \w+:(\w+)(?: +\S+){4} +(\d+)/gm;

const BATCH_BYTES = 2 ** 18;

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

/** Gives the sockets a batch at a time, so that a search can stop early and other work gets its turns. */
export async function* tcpSockets(): AsyncIterable<TcpSocket[]> {
  const buffer = Buffer.allocUnsafe(BATCH_BYTES);
  // A system may have no IPv6.
  for (const path of ["/proc/net/tcp", "/proc/net/tcp6"].filter((path) => existsSync(path))) {
    const file = openSync(path, "r");
    try {
      for (let text; (text = readRows(file, buffer)); await setImmediate()) yield [...text.matchAll(ROW)].map(socketOf);
    } finally {
      closeSync(file);
    }
  }
}

/** Each read gives whole rows, and a page of them at most. An asynchronous one would cost a busy process far more. */
function readRows(file: number, buffer: Buffer): string {
  let length = 0;
  for (let read = 1; read > 0 && length <= buffer.length / 2; length += read) {
    read = readSync(file, buffer, length, buffer.length - length, null);
  }
  return buffer.toString("latin1", 0, length);
}

function socketOf([, , localPort, remote, remotePort, state, queued, inode]: string[]): TcpSocket {
  return {
    localPort: parseInt(localPort, 16),
    remotePort: parseInt(remotePort, 16),
    remoteAddress: () => addressIn(remote),
    state,
    queued: parseInt(queued, 16),
    inode: Number(inode),
  };
}

/** The kernel prints each 32 bits as a number in the processor's byte order. */
function addressIn(hex: string): string | undefined {
  const inOrder = hex.replace(/(..)(..)(..)(..)/g, endianness() === "LE" ? "$4$3$2$1" : "$&");
  return parseLocalAddress(`${inOrder.length === 8 ? "::ffff:" : ""}${inOrder.match(/.{4}/g)!.join(":")}`)?.text;
}
