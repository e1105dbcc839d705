// What the outside asks of the helper inside. The helper makes sockets and hands them out, and never carries a byte.

import type { Ending } from "../system/child.ts";
import type { Signal } from "../system/signals.ts";
import type { ClientEnd } from "../system/socket_owners.ts";
import type { Endpoint } from "../system/tcp_table.ts";
import type { Family } from "./redirect.ts";

/** The word that starts the helper. It is no command for people. */
export const HELPER_COMMAND = "isolated-helper";

/** The paths of the system's programs. */
export type Programs = Record<"nft" | "ip" | "setpriv", string | undefined>;

export interface Capture {
  families: Family[];
  /** Why a family is not captured, and the remedy. */
  problem?: string;
}

/** What the kernel has counted. */
export interface Counts {
  /** TCP connections that were captured or meant for a listener of ours, and the first destinations of those. */
  total: number;
  attempts: (Endpoint & { count: number })[];
  /** Connections that failed where there is no capture. Nothing says where they were meant to go. */
  unseen: number;
  udp: Endpoint[];
  /** The ports of loopback where nothing listened. */
  closedPorts: number[];
}

/** A file that takes the place of standard input, and how much of it had been read. */
export interface StandardInput {
  path: string;
  position: number;
}

export interface Plan {
  command: string[];
  env: Record<string, string | undefined>;
  cwd: string;
  privateFolder?: string;
  input?: StandardInput;
}

export interface HelperCalls {
  capture(programs: Programs): Capture;
  /** Has the kernel count the connections to these listeners of ours too. */
  countAlso(listeners: Endpoint[]): void;
  /** Each of these three hands out a socket. */
  listen(endpoint: Endpoint): void;
  bindUdp(endpoint: Endpoint): void;
  connect(endpoint: Endpoint): void;
  /** Answers when the command has ended. */
  run(plan: Plan): Ending & { hasLeftovers: boolean };
  /** Runs a short command of ours, and gives the start of its output if it succeeds. */
  outputOf(command: string[]): string | null;
  signal(signal: Signal): void;
  findOwners(ends: ClientEnd[]): (string | null)[];
  /** Answers when all that the command left running has gone. */
  endLeftovers(detail: null): void;
  /** How many connections wait to be accepted. */
  countQueued(detail: null): number;
  readCounts(detail: null): Counts;
}

export type HelperCall = {
  [Name in keyof HelperCalls]: { id: number; name: Name; detail: Parameters<HelperCalls[Name]>[0] };
}[
  keyof HelperCalls
];

/** The outside's word for each message. Deno loses a socket if it reads another message along with it. */
export const RECEIPT = "received";

/** The helper begins with a reply of id 0. A socket comes in a message of its own, before the reply. By the reply, the helper has let go of it. */
export interface Reply {
  id: number;
  result?: unknown;
  error?: string;
  /** The error's errno name. */
  code?: string;
}
