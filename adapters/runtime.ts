import type net from "node:net";
import type { Network, Peer, Socket } from "../core/network.ts";

export const BACKLOG = 4096;

export interface ListenOptions {
  address: string;
  port: number;
  reusePort?: boolean;
}

export interface Listener {
  readonly port: number;
  /** Stops accepting. Accepted sockets stay open, and on Deno one may still be handed over after this. */
  close(): void;
}

export interface NativeSocket extends Socket {
  /** Lets the process end though this socket is open. It is called before the first read. */
  unref(): void;
}

export type OnSocket = (socket: Socket, peer: Peer) => void;

/** What differs between Node, Deno and Bun. */
export interface Runtime {
  readonly name: string;
  listen(options: ListenOptions, onSocket: OnSocket): Promise<Listener>;
  /** Accepts on a listener that another process made. */
  acceptOn(server: net.Server, onSocket: OnSocket): void;
  /** Makes one of our sockets of a connection that has not been read from. */
  takeOver(native: net.Socket): Socket;
  /** Makes one of our sockets of a connection of the runtime's own kind, if `given` is one. */
  wrap?(given: object): Socket | undefined;
  /** What `reusePort` needs, if that is missing. */
  lackedForReusePort?(): string | undefined;
  dial(...args: Parameters<Network["dial"]>): Promise<NativeSocket>;
  /** Set if a socket's counters miss what TLS sends over it. */
  readonly hidesTlsBytes?: true;
  /** Makes up for what this runtime's node:tls would lose. */
  mendTls?(socket: net.Socket): void;
  /** Whether an address belongs to this machine. */
  isLocal(address: string): boolean;
  /** What this version of the runtime would silently do wrong. */
  warning?(): string | undefined;
}
