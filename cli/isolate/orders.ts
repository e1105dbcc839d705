// What the outside asks of the helper inside. The helper makes sockets and hands them out, and never carries a byte.

import type { Ending } from "../system/child.ts";
import type { Signal } from "../system/signals.ts";

/** The word that starts the helper. It is no command for people. */
export const HELPER_COMMAND = "isolated-helper";

/** Where the kernel sends each family's connections. IANA has left both unassigned, and the command can bind neither. */
export const CAPTURE_PORTS = { 4: 4, 6: 6 };
/** The one address inside that is not loopback: RFC 7600's dummy, which no network carries. */
export const OWN_ADDRESS = "192.0.0.8";

export type Family = 4 | 6;

/** The paths of the system's programs. */
export type Programs = Record<"nft" | "ip" | "setpriv", string | undefined>;

export interface Endpoint {
  address: string;
  port: number;
}

export interface Orders {
  /** Gives the families that are captured, and why one is not. */
  capture(programs: Programs): { families: Family[]; problem?: string };
  /** Each of these three hands out a socket. */
  listen(endpoint: Endpoint): void;
  bindUdp(endpoint: Endpoint): void;
  connect(endpoint: Endpoint): void;
  /** Answers when the command has ended. */
  run(
    plan: { command: string[]; env: Record<string, string | undefined>; cwd: string; privateFolder?: string },
  ): Ending;
  signal(signal: Signal): void;
  /** Where UDP was aimed, and the ports of loopback where nothing listened. */
  listMisses(programs: Programs): { udp: Endpoint[]; closedPorts: number[] };
}

export type Order = { [Name in keyof Orders]: { id: number; name: Name; detail: Parameters<Orders[Name]>[0] } }[
  keyof Orders
];

/** The outside's word for each message. Deno loses a socket if it reads another message along with it. */
export const RECEIPT = "received";

/** The helper begins with a reply of id 0. A socket comes in a message of its own, before the reply. By the reply, the helper has let go of it. */
export interface Reply {
  id: number;
  result?: unknown;
  error?: string;
}
