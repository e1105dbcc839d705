import { ignore, noAnswer, type ProxyError } from "../../errors.ts";
import { type Credentials, loginIn } from "../../http/basic.ts";
import type { Field } from "../../http/field_line.ts";
import type { Version } from "../../http/head.ts";
import { established, refusal } from "../../http/reply.ts";
import { connectionOptions, type ProxyRequest } from "../../http/request.ts";
import type { Channel } from "../../io/channel.ts";
import type { Watchdog } from "../../io/watchdog.ts";
import type { Protocol } from "../../options/types.ts";
import type { ClientInfo, Request } from "../../pipeline/request.ts";
import type { Target } from "../../policy/target.ts";
import type { Connection } from "../connection.ts";
import { writeRefusal } from "../write_refusal.ts";
import { Http1Message } from "./message.ts";

/** Long enough for bytes that were sent right behind the head to show. */
const PIPELINING_WAIT_MS = 20;

/** Of a client that takes us for the origin. */
export interface Captured {
  /** Like `http://a.example`. */
  origin: string;
  login?: Credentials;
}

/** A request whose head has been read from an HTTP/1 connection. */
export class Http1Request implements Request {
  readonly client: ClientInfo;
  readonly channel: Channel;
  readonly watchdog: Watchdog;
  readonly startedAt: number;
  readonly protocol: Protocol;
  readonly version: Version;
  readonly method: string;
  readonly target: Target;
  readonly fields: readonly Field[];
  readonly login?: Credentials | null;
  readonly message?: Http1Message;
  obstacle?: ProxyError;
  readonly #mayRetryLogin: boolean;
  #outcome: "accepted" | "challenged" | undefined;

  /** With `mayRetryLogin`, a 407 leaves the connection open where that is safe. */
  constructor(
    connection: Connection,
    parsed: ProxyRequest,
    { startedAt, mayRetryLogin, captured }: { startedAt: number; mayRetryLogin: boolean; captured?: Captured },
  ) {
    const { client, channel, watchdog } = connection;
    const { head } = parsed;
    this.client = client;
    this.channel = channel;
    this.watchdog = watchdog;
    this.startedAt = startedAt;
    this.protocol = captured ? "captured" : `http/${head.version}`;
    this.version = head.version;
    this.method = head.method;
    this.target = parsed.target;
    this.obstacle = parsed.obstacle;
    this.fields = head.fields;
    this.login = captured ? captured.login : loginIn(head.fields);
    if (parsed.path !== undefined) this.message = new Http1Message(connection, parsed);
    this.#mayRetryLogin = mayRetryLogin && parsed.framing === 0 && !connectionOptions(head).includes("close");
  }

  get wasChallenged(): boolean {
    return this.#outcome === "challenged";
  }

  accept(): Promise<void> {
    this.#outcome = "accepted";
    return this.channel.write(established(this.channel, this.version));
  }

  async refuse(error: ProxyError): Promise<boolean> {
    const { channel, version, method, message } = this;
    if (this.#outcome === "accepted" || message?.progress) {
      // Only a reset says that a reply which has begun is not whole.
      if (message?.progress !== "answered") channel.close(true);
      return false;
    }
    // A hook's own 407 is no challenge of ours.
    const keepAlive = this.#mayRetryLogin && error.status === 407 && !error.found && await this.#isQuiet();
    if (keepAlive) this.#outcome = "challenged";
    return writeRefusal(this, refusal(error, { version, keepAlive, method }));
  }

  /** Bytes sent ahead were meant for the origin, and must never be read as a request (RFC 9931). */
  async #isQuiet(): Promise<boolean> {
    await this.watchdog.wait(this.channel.sleep(PIPELINING_WAIT_MS), 0, noAnswer).catch(ignore);
    return !this.channel.hasUnread && !this.watchdog.isCancelled;
  }
}
