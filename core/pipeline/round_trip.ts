import { asProxyError, connectionLost, ignore, ProxyError, throwLost } from "../errors.ts";
import { Body, bodyWriter, type Content, type ContentSink } from "../http/body.ts";
import { badResponse, type Field, TOLERANT } from "../http/field_line.ts";
import { endToEnd } from "../http/fields.ts";
import { responseFraming } from "../http/framing.ts";
import type { ResponseHead } from "../http/head.ts";
import type { Message } from "../http/message.ts";
import { noReply, readResponse, staysOpen } from "../http/response.ts";
import { NO_CONTENT, replyToSend, requestToSend } from "../http/rewrite.ts";
import type { Channel } from "../io/channel.ts";
import { peek } from "../io/parser.ts";
import { NOWHERE, pump, type Source } from "../io/pump.ts";
import { halfClosedTooLong, halfCloseLimit, idleTooLong, keepAliveLater, type RelayOptions } from "../io/relay.ts";
import type { Target } from "../policy/target.ts";
import { DelayedHalfClose } from "./delayed_half_close.ts";

export interface RoundTripOptions extends RelayOptions {
  client: Channel;
  origin: Channel;
  target: Target;
  /** Set if `origin` is an HTTP upstream. */
  round?: ProxyRound;
  via?: string;
  /** Called at the first byte from the origin. */
  onHeard(): void;
  /** Called when the client is given the final status. */
  onStatus(status: number): void;
}

/** One round of a request to an HTTP upstream. A 407 ends it, and the client hears nothing of that. */
export interface ProxyRound {
  readonly fields: readonly Field[];
  readonly content: Content;
  /** Whether the connection may be needed for a further round. */
  readonly keepsOpen: boolean;
  beforeResponse(): Promise<void> | undefined;
  /** Given each head, interim ones too. */
  onResponse(response: ResponseHead): void;
}

/** What has become of the origin's connection. An error says that it closed without a byte. */
export type Ending = "reusable" | "spent" | "upgraded" | ProxyError;

/** Passes on one plain HTTP request and its response. It lasts until both have ended. */
export function roundTrip(message: Message, options: RoundTripOptions): Promise<Ending> {
  return new RoundTrip(message, options).run();
}

/** The request goes up while the response comes down: an origin may answer early, or wait to say "100 Continue". */
class RoundTrip {
  readonly #message: Message;
  readonly #options: RoundTripOptions;
  readonly #fin: DelayedHalfClose;
  #status: number | undefined;
  /** The rest of an upload that the origin no longer takes. */
  #discarded: Promise<undefined> = Promise.resolve(undefined);
  #isSent = false;
  #isOver = false;

  constructor(message: Message, options: RoundTripOptions) {
    this.#message = message;
    this.#options = options;
    this.#fin = new DelayedHalfClose(options.origin);
  }

  async run(): Promise<Ending> {
    const { client, origin, watchdog, idleTimeout } = this.#options;
    keepAliveLater(client, origin, watchdog);
    try {
      let sent!: Promise<ProxyError | undefined>;
      const answered = new Promise<Ending>((resolve, reject) => {
        sent = this.#sendRequest().catch((error) => this.#onUploadFailed(asProxyError(error), reject));
        this.#returnResponse().then(resolve, reject);
      });
      const ending = await watchdog.wait(answered, idleTimeout, idleTooLong);
      if (ending instanceof ProxyError || this.#status === undefined) return ending;
      const loss = await this.#waitForClient(sent);
      if (!loss) return ending;
      // Any other status says itself that the upload was not taken.
      if (this.#status! < 300) throw loss;
      // A client may read only when it has written all, and closing on it would destroy the reply.
      await this.#waitForClient(this.#discarded);
      return "spent";
    } finally {
      this.#isOver = true;
      this.#fin.cancel();
    }
  }

  #waitForClient(work: Promise<ProxyError | undefined>): Promise<ProxyError | undefined> {
    return this.#options.watchdog.wait(work, halfCloseLimit(this.#options), halfClosedTooLong).catch(asProxyError);
  }

  /** If the origin stops listening, that is given rather than thrown: it may have answered already. */
  async #sendRequest(): Promise<ProxyError | undefined> {
    const { client, origin, target, round, via } = this.#options;
    const { framing, fields } = this.#message;
    const { content } = round ?? this.#message;
    const parts = round?.keepsOpen ? { ...this.#message, isLast: false } : this.#message;
    const head = requestToSend(parts, { target, via, proxyFields: round?.fields });
    this.#isSent = await succeeds(origin.write(head)) &&
      (framing === 0 || await this.#carry(content, { from: client, to: bodyWriter(origin, framing), fields }));
    if (this.#isOver) return undefined;
    if (this.#isSent) return void this.#message.watch(() => this.#onClientFinished());
    if (framing !== 0) this.#discarded = discard(content);
    return new ProxyError("connection_terminated", "the origin closed before it had the whole request");
  }

  /** A client may give up its upload once an answer has begun, and that answer is still owed (RFC 9112 §9.5). */
  #onUploadFailed(error: ProxyError, fail: (error: ProxyError) => void): ProxyError {
    if (this.#isOver) return error;
    if (this.#status === undefined || error.code === "connection_terminated") fail(error);
    else this.#options.origin.end().catch(ignore);
    this.#onClientFinished();
    return error;
  }

  #onClientFinished(): void {
    if (this.#isOver) return;
    this.#options.watchdog.limit(halfCloseLimit(this.#options), halfClosedTooLong);
    this.#fin.schedule();
  }

  async #returnResponse(): Promise<Ending> {
    const { origin, round, via } = this.#options;
    const message = this.#message;
    const response = await this.#fin.during(this.#readResponse());
    if (this.#isOver) return "spent";
    if (response instanceof ProxyError) {
      if (this.#fin.isSent) throw new ProxyError("connection_terminated", "the client finished before a reply came");
      return response;
    }
    round?.onResponse(response);
    // Passed on, a 407 would have the client send this proxy's password again, for a challenge that is not ours.
    if (response.status === 407 && !round) throw badResponse("is a 407, which only a proxy may send");
    if (response.status === 407) {
      this.#isOver = true;
      return this.#isSent && !this.#fin.isSent ? "reusable" : "spent";
    }
    if (response.status === 101) {
      if (!message.upgrade) throw badResponse("switches protocols unasked");
      this.#options.onStatus(this.#status = 101);
      await message.inform(replyToSend(response, NO_CONTENT, via)).catch(throwLost);
      return "upgraded";
    }

    const framed = responseFraming(response, message.method);
    const isContentAtHand = typeof framed.framing === "number" && framed.framing > 0 && origin.hasUnread;
    const begun = message.respond({ ...replyToSend(response, framed, via), isContentAtHand });
    this.#options.onStatus(this.#status = response.status);
    const body = new Body(origin, framed.framing, TOLERANT);
    const content = { read: () => this.#fin.during(body.read()), trailer: body.trailer };
    const to = await begun.catch(throwLost);
    if (!await this.#carry(content, { from: origin, to, fields: response.fields })) throw connectionLost();
    const isClean = framed.isCertain && !response.cleaned && !body.trailer.cleaned;
    return isClean && staysOpen(response) && !message.isLast && !this.#fin.isSent ? "reusable" : "spent";
  }

  /** Gives an error, rather than throw it, if the origin closed without a byte. */
  async #readResponse(): Promise<ResponseHead | ProxyError> {
    const { origin, round, via, watchdog } = this.#options;
    if (round) await round.beforeResponse();
    const first = await origin.parse(peek).catch(asProxyError) ?? noReply();
    if (first instanceof ProxyError) return first;
    this.#options.onHeard();
    return readResponse(origin, async (interim) => {
      if (this.#isOver) throw connectionLost();
      watchdog.extend();
      round?.onResponse(interim);
      await this.#message.inform(replyToSend(interim, NO_CONTENT, via)).catch(throwLost);
    });
  }

  /** Gives false if `to` failed. */
  async #carry(
    content: Content,
    { from, to, fields }: { from: Channel; to: ContentSink; fields: readonly Field[] },
  ): Promise<boolean> {
    const { client, traffic, watchdog, pace } = this.#options;
    const counter = from === client ? "bytesUp" : "bytesDown";
    const delivered = await pump(pace?.(from, content) ?? content, to, (bytes) => {
      traffic[counter] += bytes;
      watchdog.extend();
    });
    return delivered && succeeds(to.end(endToEnd(content.trailer.fields, fields)));
  }
}

function discard(source: Source): Promise<undefined> {
  return pump(source, NOWHERE, ignore).then(() => undefined, () => undefined);
}

function succeeds(write: Promise<void>): Promise<boolean> {
  return write.then(() => true, () => false);
}
