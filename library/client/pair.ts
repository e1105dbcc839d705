// Where the relay is needed, the caller's socket connects to one of ours on loopback, and the relay takes that one.

import type net from "node:net";
import type { NativeSocket, Runtime } from "../../adapters/runtime.ts";
import { ignore } from "../../core/errors.ts";
import type { Ends, Read, Socket } from "../../core/network.ts";
import type { HeldSocket } from "./held_socket.ts";

const LOOPBACK = "127.0.0.1";
/** Connections that come before we know our own socket's port. Any more are reset. */
const MAX_CANDIDATES = 16;

/** The proxy's end of a pair. The pipeline is given it at once, and it is connected only if the relay is needed. */
export class ProxyEnd {
  readonly #held: HeldSocket;
  /** Called once the relay has passed on all that a socket sent which its caller has closed. */
  readonly #onDrained: () => void;
  #accepted: Socket | undefined;
  #onAccepted: () => void = ignore;
  #stopListening: () => void = ignore;
  #isRead = false;
  /** Set once the caller's socket has connected. */
  isReached = false;
  hasSentFin = false;
  /** Counts the relay's reads, to show whether it is still at work. */
  reads = 0;
  /** Set to end the tunnel without a sign to the caller's socket. */
  staysOpen = false;

  constructor(held: HeldSocket, onDrained: () => void) {
    this.#held = held;
    this.#onDrained = onDrained;
  }

  readonly socket = {
    releasesChunks: true,
    direct: {
      read: () => this.#read(),
      write: (chunk) => this.#accepted!.direct!.write(chunk),
      end: () => (this.hasSentFin = true, this.#accepted!.direct!.end()),
      pause: () => this.#accepted?.direct?.pause?.(),
    },
    reuseChunks: () => this.#accepted?.reuseChunks?.(),
    destroy: (reset) => {
      this.#stopListening();
      if (!this.staysOpen) this.#accepted?.destroy?.(reset);
    },
  } as Socket;

  /** Whether the relay has yet to see the end of what the caller sent. */
  get hasMore(): boolean {
    return this.#accepted !== undefined && !this.#isRead;
  }

  /** It listens only until the caller's socket has connected, and resets any other. `real` are the ends to show. */
  async connect(runtime: Runtime, real: Ends | undefined): Promise<void> {
    const { socket, release } = this.#held;
    const candidates: NativeSocket[] = [];
    let ownPort: number | undefined;
    let look = ignore;
    let isListening = true;
    const listener = await runtime.listen({ address: LOOPBACK, port: 0 }, (candidate) => {
      if (!isListening || candidates.length === MAX_CANDIDATES) return candidate.destroy!(true);
      candidates.push(candidate as NativeSocket);
      look();
    });
    this.#stopListening = () => {
      this.#stopListening = ignore;
      isListening = false;
      listener.close();
      for (const stranger of candidates.splice(0)) stranger.destroy!(true);
    };
    if (socket.destroyed) return this.#stopListening();
    await new Promise<void>((resolve) => {
      look = () => {
        for (const candidate of ownPort ? candidates.splice(0) : []) {
          const remote = candidate.ends?.()?.remote;
          if (remote?.address !== LOOPBACK || remote.port !== ownPort) candidate.destroy!(true);
          else {
            candidate.unref();
            this.#accepted = candidate;
            resolve();
          }
        }
      };
      socket.prependOnceListener("connect", () => {
        ownPort = socket.localPort;
        this.isReached = true;
        if (real) showEnds(socket, real);
        look();
      });
      release({ host: LOOPBACK, port: listener.port });
    });
    this.#stopListening();
    this.#onAccepted();
  }

  async #read(): Promise<Read> {
    if (!this.#accepted) await new Promise<void>((resolve) => this.#onAccepted = resolve);
    let read: Read | undefined;
    try {
      return read = await this.#accepted!.direct!.read();
    } finally {
      this.reads++;
      this.#isRead = read?.done !== false;
      if (this.#isRead && this.#held.socket.destroyed) this.#onDrained();
    }
  }
}

/** A caller that logs or checks its socket's addresses means those of the connection to the target or the upstream. */
function showEnds(socket: net.Socket, ends: Ends): void {
  for (const [side, { address, port }] of Object.entries(ends)) {
    const family = address.includes(":") ? "IPv6" : "IPv4";
    for (const [name, value] of Object.entries({ Address: address, Port: port, Family: family })) {
      Object.defineProperty(socket, side + name, { value, configurable: true });
    }
    if (side === "local") socket.address = () => ({ address, family, port });
  }
}
