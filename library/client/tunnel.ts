// One socket of a caller, and its request to the rules.

import type net from "node:net";
import { clearInterval, setInterval } from "node:timers";
import type { Runtime } from "../../adapters/runtime.ts";
import { badOption, messageOf, ProxyError } from "../../core/errors.ts";
import { localWayIn } from "../../core/inbound/local.ts";
import { DONE } from "../../core/io/channel.ts";
import { Watchdog } from "../../core/io/watchdog.ts";
import type { DialOptions } from "../../core/pipeline/request.ts";
import type { Target } from "../../core/policy/target.ts";
import type { Origin } from "../../core/outbound/origin.ts";
import type { Engine } from "../../core/server/engine.ts";
import type { HeldSocket, SocketOptions } from "./held_socket.ts";
import { forCaller } from "./options.ts";
import { endingOf, givenUp, OwnDial } from "./own_dial.ts";
import { ProxyEnd } from "./pair.ts";

const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** After its caller has closed a socket, the relay passes the rest on while the peer takes some this often. */
const LINGER_MS = 2000;

interface OpenOptions {
  options?: SocketOptions;
  isSecure?: boolean;
  /** See `Securer.hold`. */
  sameAs?: string;
  /** Set if the socket is known to carry plain HTTP. */
  isForHttp?: boolean;
  giveWay?: TunnelOptions["giveWay"];
  onListed?: TunnelOptions["onListed"];
}

/** Gives a socket that is still connecting. Bad arguments throw. */
export type Opener = (host: string, port: number, options?: OpenOptions) => net.Socket;

interface TunnelOptions {
  options: SocketOptions;
  dialOptions: DialOptions;
  /** Set if only the relay can count its bytes. */
  needsRelay?: boolean;
  /** Closes the connection if it is only being kept for later, and says whether it did. */
  giveWay?(): boolean;
  /** Called once `tunnels()` shows it, or never will. */
  onListed?(): void;
}

export class Tunnel {
  readonly socket: net.Socket;
  readonly given: TunnelOptions;
  readonly ownDial: OwnDial;
  readonly proxyEnd: ProxyEnd;
  readonly #target: Target;
  readonly #watchdog = new Watchdog({ onArmed: unref });
  #stage: "asking" | "pairing" | "own" | "paired" | "over" = "asking";
  /** Nothing of ours keeps the process alive but this, while the caller's socket cannot. */
  #hold: ReturnType<typeof setInterval> | undefined = keepProcessAlive();

  constructor(held: HeldSocket, target: Target, given: TunnelOptions) {
    this.socket = held.socket.once("close", this.#onClose.bind(this));
    this.given = given;
    this.ownDial = new OwnDial(held, target, given.options);
    this.proxyEnd = new ProxyEnd(held, () => this.#watchdog.cancel(this.#stage === "paired" ? undefined : givenUp()));
    this.#target = target;
  }

  /** Resolves when its slot is free. A refusal is the socket's error. */
  async serve(engine: Engine, runtime: Runtime): Promise<void> {
    const { dialOptions, needsRelay } = this.given;
    const wayIn = localWayIn(this.#target, {
      dialOptions: needsRelay ? dialOptions : { ...dialOptions, dialItself: this.ownDial.dial.bind(this.ownDial) },
      onAccept: (origin) => origin.oversee ? (this.#enter("own"), DONE) : this.#pair(runtime, origin),
      onFailure: this.#onFailure.bind(this),
    });
    await engine.handle(this.proxyEnd.socket, { address: "127.0.0.1" }, { wayIn, watchdog: this.#watchdog });
    if (this.#stage === "asking") {
      this.socket.destroy(new ProxyError("connection_limit_reached", "the client has too many connections"));
    }
    this.#enter("over");
  }

  /** Ends the request as the process's end would, with no event on the socket. If the process goes on, a write fails. */
  abandon(): void {
    const fail = (...args: unknown[]): void => (args.at(-1) as (error: Error) => void)(givenUp());
    Object.assign(this.socket, { _write: fail, _writev: fail });
    this.proxyEnd.staysOpen = true;
    this.#watchdog.cancel(undefined);
  }

  async #pair(runtime: Runtime, origin: Origin): Promise<void> {
    this.#stage = "pairing";
    this.given.onListed?.();
    if (this.given.options.localPort) {
      return this.#watchdog.cancel(badOption("localPort", "this connection is relayed, and cannot choose its port"));
    }
    await this.proxyEnd.connect(runtime, origin.channel.ends()).catch((cause) => {
      const message = `could not make a pair of sockets on loopback: ${messageOf(cause)}`;
      this.#watchdog.cancel(new ProxyError("proxy_internal_error", message, { cause }));
    });
    if (this.#watchdog.isCancelled) return;
    this.#enter("paired");
    if (this.socket.closed) this.#onClose();
  }

  #enter(stage: "own" | "paired" | "over"): void {
    this.#stage = stage;
    clearInterval(this.#hold);
    this.#hold = undefined;
    this.given.onListed?.();
  }

  /** A peer's reset reaches a paired socket as a real one. A whole reply that waits there for its reader stays. */
  #onFailure(error: ProxyError): void {
    const isLeftAlone = this.#stage === "paired" && !this.#watchdog.isCancelled &&
      (error.code === "connection_terminated" || this.proxyEnd.hasSentFin);
    if (!isLeftAlone) this.socket.destroy(forCaller(error));
  }

  #onClose(): void {
    const watchdog = this.#watchdog;
    if (this.#stage === "own") return watchdog.cancel(endingOf(this.socket));
    // One that has connected may have been written to, and the pair is then about to be made.
    if (this.#stage === "pairing" && this.proxyEnd.isReached) return;
    if (this.#stage !== "paired") return watchdog.cancel(givenUp());
    if (!this.proxyEnd.hasMore) return watchdog.cancel(undefined);
    this.#hold ??= keepProcessAlive();
    watchdog.alarm(0, () => watchdog.limit(LINGER_MS, givenUp));
  }
}

export function keepProcessAlive(): ReturnType<typeof setInterval> {
  return setInterval(() => {}, LONGEST_TIMER_MS);
}

function unref(timer: ReturnType<typeof setTimeout>): void {
  if (typeof timer === "number") Deno.unrefTimer(timer);
  else timer.unref();
}
