import { ignore, ProxyError } from "../../errors.ts";
import { LINGER_MS } from "../../http/reply.ts";
import { NOWHERE, pump } from "../../io/pump.ts";
import { halfCloseLimit, idleTooLong } from "../../io/relay.ts";
import type { Http2Session, Http2Stream } from "../../network.ts";
import { refuseIncoming } from "../../pipeline/pipeline.ts";
import type { Connection } from "../connection.ts";
import { Http2Request } from "./request.ts";

/** Requests at once on one connection, counting those that their client has reset and that have yet to end. */
const MAX_STREAMS = 1000;
/** How far the streams that were reset unanswered may get ahead of the others (CVE-2023-44487). */
const MAX_ABANDONED = 500;

/** HTTP/2: each stream is a request of its own (RFC 9113 §8.5). */
export function serveHttp2(connection: Connection): Promise<void> {
  return new Http2Connection(connection).serve();
}

class Http2Connection {
  readonly #connection: Connection;
  readonly #open = new Map<Http2Request, Promise<void>>();
  readonly #session: Http2Session;
  /** The requests that were let in. The connection's own slot is good for one of them. */
  #admitted = 0;
  #abandoned = 0;
  #hasAsked = false;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#session = connection.state.network.serveHttp2!(connection.channel.detach(), {
      maxStreams: MAX_STREAMS,
      onStream: (stream) => this.#onStream(stream),
    });
  }

  async serve(): Promise<void> {
    const { watchdog, state, channel, client, turnedAway } = this.#connection;
    const startedAt = performance.now();
    const session = this.#session;
    this.#connection.onDrain = () => session.goAway();
    if (state.isDraining) session.goAway();
    const patience = turnedAway ? LINGER_MS : halfCloseLimit(state.config.settings);
    await watchdog.within(session.closed).catch((reason) => {
      this.#cancelAll(reason);
      // A client that opened a stream just now learns from the GOAWAY that it may send it again.
      session.goAway();
      return watchdog.wait(session.closed, patience, idleTooLong).catch(ignore);
    });
    session.destroy();
    if (turnedAway && !this.#hasAsked) {
      // Without a stream the client cannot be told why, but the operator can.
      const refuse = (): Promise<boolean> => Promise.resolve(false);
      await refuseIncoming(state, { client, startedAt, protocol: "h2", refuse }, turnedAway);
    }
    // Tunnels may still be passing on what came before. They have their own limits, but shutdown must reach them.
    watchdog.guard((reason) => watchdog.isCancelled && this.#cancelAll(reason), 0, idleTooLong);
    await Promise.all(this.#open.values());
    // A client acknowledges as it reads. On a closed socket that would draw a reset, and destroy what it has yet to read.
    channel.end().catch(ignore);
    await watchdog.wait(pump(channel, NOWHERE, () => watchdog.extend()), patience, idleTooLong).catch(ignore);
    channel.close();
  }

  #cancelAll(reason: unknown): void {
    for (const request of this.#open.keys()) request.watchdog.cancel(reason);
  }

  #onStream(stream: Http2Stream): void {
    const { watchdog, turnedAway } = this.#connection;
    if (this.#open.size === MAX_STREAMS || watchdog.isCancelled) {
      stream.destroy(true);
      return this.#count({ isAbandoned: true });
    }
    if (this.#open.size === 0 && !turnedAway) watchdog.limit(0, idleTooLong);
    this.#hasAsked = true;
    const request = new Http2Request(this.#connection, stream);
    this.#open.set(request, this.#serve(request));
  }

  async #serve(request: Http2Request): Promise<void> {
    const { state, turnedAway } = this.#connection;
    const refusal = turnedAway ?? (this.#admitted > 0 ? state.takeSlot() : undefined);
    if (!refusal) this.#admitted++;
    await request.serve(refusal);
    if (!refusal && --this.#admitted > 0) state.returnSlot();
    this.#open.delete(request);
    if (this.#open.size === 0 && !turnedAway) this.#connection.expectRequest();
    this.#count({ isAbandoned: !request.isAnswered });
  }

  #count({ isAbandoned }: { isAbandoned: boolean }): void {
    this.#abandoned = Math.max(0, this.#abandoned + (isAbandoned ? 1 : -1));
    if (this.#abandoned <= MAX_ABANDONED) return;
    this.#connection.watchdog.cancel(new ProxyError("connection_terminated", "the client gave up too many streams"));
  }
}
