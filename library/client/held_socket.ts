// The runtime's own socket, kept in its connecting state until the rules have said where it may go.

import net from "node:net";
import tls from "node:tls";
import { isConnectIntercepted, unseenSocket } from "../../adapters/net/unseen.ts";
import { ignore } from "../../core/errors.ts";
import type { Target } from "../../core/policy/target.ts";

/** Those of `net.connect` and `tls.connect`. */
export type SocketOptions = Partial<net.TcpNetConnectOpts> & tls.ConnectionOptions;

export interface HeldSocket {
  readonly socket: net.Socket;
  /** Set if it can connect only to a pair. */
  readonly needsRelay?: true;
  /** Lets it connect. */
  release(where: net.TcpSocketConnectOpts): void;
}

/** The pipeline applies these, and a socket that connects to a pair's loopback must not. */
const OF_THE_ROUTE = {
  localAddress: undefined,
  localPort: undefined,
  family: undefined,
  blockList: undefined,
  path: undefined,
};
const DEFAULTS = { noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 };

/** The one copy of a caller's options, which each later step adds to. More would slow a new connection down. */
export function copyOf(given: SocketOptions): SocketOptions {
  return { ...DEFAULTS, ...given, ...OF_THE_ROUTE };
}

export function holdSocket({ host, address, port }: Target, options: SocketOptions, isSecure: boolean): HeldSocket {
  if (isConnectIntercepted()) return holdUnseen(Object.assign(options, { host }), isSecure);
  // It waits for a lookup that never answers. An address would get none, unless it is in brackets.
  const waiting = Object.assign(options, { host: address ? `[${host}]` : host, port, lookup: ignore });
  const socket: net.Socket = isSecure ? tls.connect(waiting) : net.connect(waiting);
  const connect = socket.connect as (options: net.TcpSocketConnectOpts) => void;
  socket.connect = connectAgain;
  return { socket, release: (where) => connect.call(socket, Object.assign(options, where)) };
}

function holdUnseen(options: SocketOptions, isSecure: boolean): HeldSocket {
  const [plain, connect] = unseenSocket(options);
  const socket = isSecure ? tls.connect({ ...options, socket: plain }) : plain;
  socket.connect = connectAgain;
  if (options.timeout) socket.setTimeout(options.timeout);
  return { socket, needsRelay: true, release: ({ host, port }) => connect(host!, port) };
}

/** Libraries such as pg call `connect` on the socket that they are given. It goes to the judged target and no other. */
function connectAgain(this: net.Socket, ...args: unknown[]): net.Socket {
  const listener = args.at(-1);
  if (typeof listener === "function") this.once("connect", () => listener());
  if (!this.connecting) setTimeout(() => this.destroyed || this.emit("connect") && this.emit("ready"));
  return this;
}

/** Passes the socket's errors through `reword`, until the function that it gives is called. */
export function rewordErrors(socket: net.Socket, reword: (error: Error) => Error): () => void {
  const { emit } = socket;
  socket.emit = (event: string, ...args: unknown[]) =>
    Reflect.apply(emit, socket, event === "error" ? [event, reword(args[0] as Error)] : [event, ...args]);
  return () => void (socket.emit = emit);
}

/** Resolves at `event`, and rejects at an error. `signal` cancels only the attempt. */
export function established(socket: net.Socket, event: string, signal?: AbortSignal | null): Promise<net.Socket> {
  return new Promise((resolve, reject) => {
    const fail = (error: unknown): void => {
      signal?.removeEventListener("abort", abort);
      socket.destroy();
      reject(error);
    };
    const abort = (): void => fail(signal!.reason);
    signal?.addEventListener("abort", abort);
    socket.on("error", fail).once(event, () => {
      signal?.removeEventListener("abort", abort);
      resolve(socket.off("error", fail));
    });
    if (signal?.aborted) abort();
  });
}
