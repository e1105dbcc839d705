import { ignore, isOwnFault, ProxyError } from "../errors.ts";
import type { Channel } from "../io/channel.ts";
import { type Parser, peek } from "../io/parser.ts";
import type { Watchdog } from "../io/watchdog.ts";
import { see } from "../phrase.ts";
import { refuseIncoming } from "../pipeline/pipeline.ts";
import { type ProxyState, shuttingDown } from "../pipeline/proxy_state.ts";
import type { ClientInfo } from "../pipeline/request.ts";

/** A connection that holds no slot gets this long to say what it wanted, for the record. */
const TURNED_AWAY_MS = 500;
/** At shutdown, how long a connection that was just accepted gets to send its request. */
const LAST_CALL_MS = 1000;

/** Serves a connection whose first byte has come, up to its last reply. Never rejects. */
export type WayIn = (connection: Connection) => Promise<void>;

/** What lasts as long as one client's connection. */
export class Connection {
  readonly state: ProxyState;
  readonly watchdog: Watchdog;
  /** Set if the connection holds no slot. Its request is read only to be refused with this. */
  readonly turnedAway?: ProxyError;
  /** A PROXY header and TLS each put another in the place of these, before any way in sees them. */
  channel: Channel;
  client: ClientInfo;
  /** What the current wait does when the proxy begins to shut down. */
  onDrain: (watchdog: Watchdog) => void = ignore;

  constructor(
    state: ProxyState,
    channel: Channel,
    { client, turnedAway, watchdog }: { client: ClientInfo; turnedAway?: ProxyError; watchdog: Watchdog },
  ) {
    this.state = state;
    this.channel = channel;
    this.watchdog = watchdog;
    this.client = client;
    this.turnedAway = turnedAway;
  }

  /** Starts the time that the client has for a request, which `begins` and `read` then share. */
  expectRequest(): void {
    const { turnedAway, watchdog, state } = this;
    if (turnedAway) watchdog.limit(TURNED_AWAY_MS, () => turnedAway);
    else watchdog.limit(state.config.settings.headTimeout, tooSlow);
  }

  /** Gives what `parser` makes of the next bytes. A client that leaves or stays silent has asked nothing: `undefined`. */
  async begins<T = number>(parser: Parser<T> = peek as Parser<T>, { isFirst = true } = {}): Promise<T | undefined> {
    this.onDrain = isFirst ? lastCall : hangUp;
    try {
      return await this.read(parser);
    } catch (error) {
      // Bytes that cannot be read are the embedder's to hear of.
      if (isOwnFault(error)) {
        const incoming = { client: this.client, startedAt: performance.now(), refuse: () => Promise.resolve(false) };
        await refuseIncoming(this.state, incoming, error);
      }
      // Anyone else is closed without a word: a browser would take a 408 for the answer to its next request.
      if (error !== this.turnedAway) this.channel.close();
      return undefined;
    } finally {
      this.onDrain = ignore;
    }
  }

  /** Reads a part of the request. Gives `undefined` if the client's FIN comes first. */
  read<T>(parser: Parser<T>): T | Promise<T | undefined> {
    const parsed = this.channel.parseUnread(parser);
    return parsed ? parsed.value : this.watchdog.within(this.channel.parse(parser));
  }
}

function lastCall(watchdog: Watchdog): void {
  watchdog.limit(LAST_CALL_MS, tooSlow);
}

function hangUp(watchdog: Watchdog): void {
  watchdog.cancel(shuttingDown());
}

function tooSlow(): ProxyError {
  return new ProxyError("http_request_error", "the request head did not arrive in time", {
    status: 408,
    detail: see("headTimeout"),
  });
}
