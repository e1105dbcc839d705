// The direct way: the caller's socket connects to the target itself, and no byte passes through us.

import type net from "node:net";
import { codeOf, dialError } from "../../adapters/errors.ts";
import { connectionLost, couldNotConnect, ignore, ProxyError } from "../../core/errors.ts";
import { Channel } from "../../core/io/channel.ts";
import { halfClosedTooLong, halfCloseLimit, idleTooLong, type RelayOptions } from "../../core/io/relay.ts";
import type { Socket } from "../../core/network.ts";
import { type Address, parseLocalAddress } from "../../core/policy/address.ts";
import { authority, type Target } from "../../core/policy/target.ts";
import type { Dialled } from "../../core/outbound/race.ts";
import { type HeldSocket, rewordErrors, type SocketOptions } from "./held_socket.ts";
import { forCaller } from "./options.ts";

/** The runtime gives an address up when it tries the next. This leaves time for a lost SYN to be sent again. */
const ATTEMPT_MS = 1200;
/** The counters are read this often within a timeout, which may therefore end that much later. */
const LOOKS_PER_TIMEOUT = 8;
/** What the pipeline is given as the far side. It has nothing to carry or to close there. */
const NO_SOCKET = { direct: {}, destroy: ignore } as unknown as Socket;

export class OwnDial {
  readonly #held: HeldSocket;
  readonly #target: Target;
  readonly #options: SocketOptions;
  /** Brings the record's byte counts up to date. */
  count: () => void = ignore;

  constructor(held: HeldSocket, target: Target, options: SocketOptions) {
    this.#held = held;
    this.#target = target;
    this.#options = options;
  }

  dial(addresses: readonly Address[], { localAddress }: { localAddress?: Address }): Promise<Dialled> {
    const { socket, release } = this.#held;
    const { localPort, autoSelectFamilyAttemptTimeout = ATTEMPT_MS } = this.#options;
    const found = addresses.map(({ text, family }) => ({ address: text, family }));
    return new Promise((resolve, reject) => {
      if (socket.destroyed) throw givenUp();
      const stopRewording = rewordErrors(socket, (error) => {
        const cause = connectFailureIn(error);
        if (!cause) return error;
        reject(dialError(cause));
        return forCaller(couldNotConnect(authority(this.#target), dialError(cause)));
      });
      socket.prependOnceListener("connect", () => {
        stopRewording();
        const address = addresses.length > 1 && parseLocalAddress(socket.remoteAddress ?? "") || addresses[0];
        resolve({ channel: new Channel(NO_SOCKET), address, oversee: this.#oversee.bind(this) });
      });
      release({
        host: this.#target.host,
        port: this.#target.port,
        localAddress: localAddress?.text,
        localPort,
        autoSelectFamily: found.length > 1,
        autoSelectFamilyAttemptTimeout,
        lookup: (_, { all }, done) => all ? done(null, found) : done(null, found[0].address, found[0].family),
      });
    });
  }

  /** Ends with the watchdog, which the socket's close cancels. */
  #oversee(client: Channel, options: RelayOptions): Promise<void> {
    const { socket } = this.#held;
    const { watchdog, traffic, idleTimeout } = options;
    this.count = () => {
      traffic.bytesUp = Math.max(traffic.bytesUp, socket.bytesWritten - socket.writableLength || 0);
      traffic.bytesDown = Math.max(traffic.bytesDown, socket.bytesRead || 0);
    };
    let [seen, limit] = [0, idleTimeout];
    const look = (): void => {
      this.count();
      // A reply that waits for its reader is no silence of the peer's.
      const isHalfClosed = (socket.readableEnded || socket.writableFinished) && socket.readableLength === 0;
      if (limit !== (limit = isHalfClosed ? halfCloseLimit(options) : idleTimeout)) {
        watchdog.limit(limit, isHalfClosed ? halfClosedTooLong : idleTooLong);
      }
      if (seen !== (seen = traffic.bytesUp + traffic.bytesDown)) watchdog.extend();
      if (limit > 0) watchdog.alarm(limit / LOOKS_PER_TIMEOUT, look);
    };
    return new Promise<void>((resolve, reject) => {
      watchdog.guard(
        (error) => {
          this.count();
          client.close();
          if (error) reject(error);
          else resolve();
        },
        idleTimeout,
        idleTooLong,
      );
      look();
      socket.once("end", look).once("finish", look);
    });
  }
}

/** With several addresses there are several failures. "No route" for a family that this machine lacks says least. */
function connectFailureIn(error: Error): unknown {
  const all: NodeJS.ErrnoException[] = (error as AggregateError).errors ?? [error];
  const failures = all.filter(({ syscall }) => syscall === "connect" || syscall === "bind");
  return failures.find((failure) => dialError(failure).code !== "destination_ip_unroutable") ?? failures[0];
}

/** What the record says of a socket that has closed. */
export function endingOf({ errored }: net.Socket): Error | undefined {
  return errored && ["ECONNRESET", "EPIPE", "ETIMEDOUT"].includes(codeOf(errored))
    ? connectionLost(errored)
    : undefined;
}

export function givenUp(): ProxyError {
  return new ProxyError("connection_terminated", "the caller gave up");
}
