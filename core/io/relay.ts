import { connectionLost, isOwnFault, ProxyError } from "../errors.ts";
import { see } from "../phrase.ts";
import { type Channel, DONE } from "./channel.ts";
import { pump, type Source } from "./pump.ts";
import { Watchdog } from "./watchdog.ts";

/** A reset destroys what the kernel has yet to send, and no runtime tells how much that is. So it waits a little. */
const SETTLE = { bytesPerMs: 100, maxMs: 2000 };
/** A peer whose write fails may never look at what it was sent, so one that is still writing gets this long to. */
const WRITER_SETTLE_MS = 500;
/** A peer that has sent this much is taken to be still writing. */
const UPLOAD_BYTES = 64 * 1024;
const KEEP_ALIVE_AFTER_MS = 30_000;

export interface Traffic {
  bytesUp: number;
  bytesDown: number;
}

export interface Timeouts {
  idleTimeout: number;
  halfCloseTimeout: number;
}

export interface RelayOptions extends Timeouts {
  watchdog: Watchdog;
  traffic: Traffic;
  /** Slows a side down to a bandwidth limit. */
  pace?: (side: Channel, source: Source) => Source;
}

export function idleTooLong(): ProxyError {
  return new ProxyError("connection_read_timeout", "nothing was sent for too long", { detail: see("idleTimeout") });
}

export function halfClosedTooLong(): ProxyError {
  return new ProxyError("connection_read_timeout", "one side finished and the other fell silent", {
    detail: see("halfCloseTimeout"),
  });
}

/** Finishing one direction never buys a tunnel more time than it had. */
export function halfCloseLimit({ idleTimeout, halfCloseTimeout }: Timeouts): number {
  return Math.min(idleTimeout, halfCloseTimeout) || idleTimeout || halfCloseTimeout;
}

/** Has both sockets probed once they are old enough to be worth it, so that no NAT forgets them and a lost peer is found. */
export function keepAliveLater(client: Channel, origin: Channel, watchdog: Watchdog): void {
  watchdog.alarm(KEEP_ALIVE_AFTER_MS, () => {
    client.keepAlive();
    origin.keepAlive();
  });
}

/** Carries bytes both ways until both sides have finished (draft §3.2), then closes them. Rejects on any other end. */
export function relay(client: Channel, origin: Channel, options: RelayOptions): Promise<void> {
  return new Relay(client, origin, options).run();
}

/** A relay that belongs to no request, with a watchdog of its own and nobody to count for. */
export function relayAlone(near: Channel, far: Channel, timeouts: Timeouts): Promise<void> {
  const watchdog = new Watchdog();
  return relay(near, far, { ...timeouts, watchdog, traffic: { bytesUp: 0, bytesDown: 0 } }).finally(() =>
    watchdog.stop()
  );
}

class Relay {
  readonly #client: Channel;
  readonly #origin: Channel;
  readonly #options: RelayOptions;
  /** The side that was first to be sent FIN. */
  #ended: Channel | undefined;
  /** The side that can no longer be written to. */
  #lost: Channel | undefined;
  /** The bytes that had gone up when the origin finished a reply that was all written to the client. */
  #answeredAt: number | undefined;
  #outcome: { resolve(): void; reject(error: unknown): void } | undefined;

  constructor(client: Channel, origin: Channel, options: RelayOptions) {
    this.#client = client;
    this.#origin = origin;
    this.#options = options;
  }

  run(): Promise<void> {
    const { watchdog, traffic, idleTimeout } = this.#options;
    const done = new Promise<void>((resolve, reject) => this.#outcome = { resolve, reject });
    watchdog.guard((error) => this.#finish(error), idleTimeout, idleTooLong);
    if (!this.#outcome) return done;
    keepAliveLater(this.#client, this.#origin, watchdog);
    this.#carry(this.#client, this.#origin, (bytes) => {
      traffic.bytesUp += bytes;
      watchdog.extend();
    });
    this.#carry(this.#origin, this.#client, (bytes) => {
      traffic.bytesDown += bytes;
      watchdog.extend();
    });
    return done;
  }

  #carry(from: Channel, to: Channel, onMoved: (bytes: number) => void): void {
    if (to.socket.releasesChunks) from.socket.reuseChunks?.();
    pump(this.#options.pace?.(from, from) ?? from, to, onMoved).then(
      (delivered) => delivered ? this.#passFin(from, to) : this.#onWriteFailed(from, to),
      (error) => isOwnFault(error) ? this.#finish(error) : this.#settle(from, to),
    );
  }

  #passFin(from: Channel, to: Channel): void {
    // A failed write can use up the reset, so that reading ends as if nothing had happened.
    if (this.#lost === from || from.closed) return this.#settle(from, to);
    const { bytesUp, bytesDown } = this.#options.traffic;
    if (from === this.#origin && bytesDown > 0) this.#answeredAt = bytesUp;
    if (this.#lost) return;
    const sent = to.end();
    if (sent === DONE) this.#onFinSent(from, to);
    else sent.then(() => this.#onFinSent(from, to), () => this.#onWriteFailed(from, to));
  }

  #onFinSent(from: Channel, to: Channel): void {
    if (this.#ended) return this.#finish();
    this.#ended = to;
    if (this.#lost) return this.#settle(from, to);
    this.#options.watchdog.limit(halfCloseLimit(this.#options), halfClosedTooLong);
  }

  /** What is bound for the lost side is dropped; what it already sent goes on, in the other direction's pump. */
  #onWriteFailed(from: Channel, lost: Channel): void {
    if (this.#lost === from) return this.#finish(connectionLost());
    const stillDelivering = this.#lost === undefined && this.#ended !== from;
    this.#lost = lost;
    if (stillDelivering) this.#options.watchdog.limit(halfCloseLimit(this.#options), connectionLost);
    else if (this.#ended === from) this.#settle(lost, from);
    from.discard().then(
      () => this.#ended === from && this.#finish(connectionLost()),
      () => this.#finish(connectionLost()),
    );
  }

  /** Everything that `lost` sent has been written to `survivor`, which now gets a moment to receive it. */
  #settle(lost: Channel, survivor: Channel): void {
    if (!this.#outcome) return;
    if (lost === this.#origin) this.#answeredAt = undefined;
    const { watchdog, traffic } = this.#options;
    const sent = survivor === this.#client ? traffic.bytesDown : traffic.bytesUp;
    const received = traffic.bytesDown + traffic.bytesUp - sent;
    const floor = sent > 0 && (this.#lost === lost || received >= UPLOAD_BYTES) ? WRITER_SETTLE_MS : 0;
    const ms = Math.max(floor, Math.min(SETTLE.maxMs, Math.floor(sent / SETTLE.bytesPerMs)));
    const isSettled = ms === 0 || survivor.socket.isInProcess;
    if (isSettled || this.#lost === survivor || survivor.closed) return this.#finish(connectionLost());
    this.#lost = lost;
    lost.close();
    watchdog.limit(ms, connectionLost);
  }

  /** A side that has not been sent FIN is reset, so that it cannot take a cut-off stream for a whole one. */
  #finish(error?: unknown): void {
    const outcome = this.#outcome;
    if (!outcome) return;
    this.#outcome = undefined;
    this.#client.close(error !== undefined && this.#ended !== this.#client);
    this.#origin.close(error !== undefined && this.#ended !== this.#origin);
    // A browser that has its whole reply closes with TLS's last alert unread, which its kernel turns into a reset.
    // A client that has sent more since may have been cut off in an upload.
    const isClientsClose = this.#answeredAt === this.#options.traffic.bytesUp && this.#lost !== this.#origin &&
      !this.#options.watchdog.isCancelled &&
      Object(error).code === "connection_terminated";
    if (error === undefined || isClientsClose) outcome.resolve();
    else outcome.reject(error);
  }
}
