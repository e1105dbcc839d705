import { connectionLost, ignore, type ProxyError } from "../../errors.ts";
import { loginIn } from "../../http/basic.ts";
import { Body, type ContentSink } from "../../http/body.ts";
import { badResponse, checkedField, type Field, type Section, STRICT } from "../../http/field_line.ts";
import { fieldValue } from "../../http/head.ts";
import type { Message, Reply } from "../../http/message.ts";
import { AGENT, LINGER_MS, refusalContent } from "../../http/reply.ts";
import { interpret, type ProxyRequest } from "../../http/request.ts";
import { Channel } from "../../io/channel.ts";
import { idleTooLong } from "../../io/relay.ts";
import { Watchdog } from "../../io/watchdog.ts";
import type { Http2Stream } from "../../network.ts";
import { refuseIncoming, serveRequest, turnAway } from "../../pipeline/pipeline.ts";
import type { Incoming, Request } from "../../pipeline/request.ts";
import type { Connection } from "../connection.ts";
import { headOf } from "./head.ts";

/** One stream, from its head to its close. */
export class Http2Request {
  readonly watchdog: Watchdog = new Watchdog();
  readonly #connection: Connection;
  readonly #stream: Http2Stream;
  readonly #channel: Channel;
  #progress: "tunnel" | "begun" | "answered" | undefined;

  constructor(connection: Connection, stream: Http2Stream) {
    this.#connection = connection;
    this.#stream = stream;
    this.#channel = new Channel(stream);
    stream.onReset = this.#onReset.bind(this);
  }

  /** A tunnel finds the reset by itself, once it has passed on what came before. */
  #onReset(): void {
    if (this.#progress === "tunnel") return;
    this.#channel.close();
    this.watchdog.cancel(connectionLost());
  }

  get isAnswered(): boolean {
    return this.#progress !== undefined;
  }

  /** With a `refusal`, the request is read only for the record. */
  async serve(refusal: ProxyError | undefined): Promise<void> {
    const { state, client } = this.#connection;
    const refuse = (error: ProxyError): Promise<boolean> => this.#refuse(error);
    const incoming: Incoming = { client, startedAt: performance.now(), protocol: "h2", refuse };
    try {
      const request = this.#requestFor(incoming, interpret(headOf(this.#stream.fields)));
      await (refusal ? turnAway(state, request, refusal) : serveRequest(state, request));
    } catch (error) {
      await refuseIncoming(state, incoming, error);
    }
    this.watchdog.stop();
    this.#channel.close();
  }

  #requestFor(incoming: Incoming, parsed: ProxyRequest): Request {
    const { head: { method, fields }, target, obstacle } = parsed;
    const accept = (): Promise<void> => {
      this.#stream.respond(200, [AGENT]);
      this.#progress = "tunnel";
      return Promise.resolve();
    };
    const message = parsed.path === undefined ? undefined : this.#messageFor(parsed);
    const { watchdog } = this;
    const login = loginIn(fields);
    return {
      ...incoming,
      method,
      target,
      obstacle,
      fields,
      version: "2",
      login,
      channel: this.#channel,
      watchdog,
      message,
      accept,
      wasClosedByClient: () =>
        this.#progress === "tunnel" && this.#stream.wasCancelled === true && !watchdog.isCancelled,
    };
  }

  #messageFor({ head: { method, fields }, path = "", framing: length }: ProxyRequest): Message {
    const stream = this.#stream;
    const endsWithStream = stream.hasContent && fieldValue(fields, "content-length") === undefined;
    const body = new Body(this.#channel, endsWithStream ? "close" : length, STRICT);
    return {
      method,
      path,
      version: "2",
      fields,
      framing: endsWithStream ? "chunked" : length,
      content: {
        read: () => body.read(),
        get trailer(): Section {
          return { fields: endsWithStream ? stream.trailers.map((field) => checkedField(...field)) : [] };
        },
      },
      isLast: false,
      // The end of a stream is only the end of the request. A client that leaves resets it.
      watch: ignore,
      inform: ({ status, fields }) => Promise.resolve(stream.respond(status, fields)),
      respond: (reply) => Promise.resolve(this.#respond(reply)),
    };
  }

  #respond({ status, fields, length, hasKnownEnd, codings }: Reply): ContentSink {
    if (codings.length > 0) throw badResponse("has a transfer coding, which HTTP/2 lacks");
    if (new Set(fields.filter(([name]) => /^location$/i.test(name)).map(([, value]) => value)).size > 1) {
      throw badResponse("has two different Location fields");
    }
    if (status > 599) throw badResponse(`has the status ${status}, which HTTP/2 cannot carry`);
    this.#stream.respond(status, [...fields, ...length], { mayHaveTrailers: !hasKnownEnd });
    this.#progress = "begun";
    return { write: (chunk) => this.#channel.write(chunk), end: (trailers) => this.#end(trailers) };
  }

  async #end(trailers: readonly Field[]): Promise<void> {
    this.#stream.setTrailers(trailers);
    await this.#channel.end();
    this.#progress = "answered";
  }

  async #refuse(error: ProxyError): Promise<boolean> {
    const channel = this.#channel;
    if (this.#progress && this.#progress !== "answered") channel.close(true);
    if (this.#progress || channel.closed) return false;
    const { fields, body } = refusalContent(error);
    this.#stream.respond(error.status, fields);
    this.#progress = "answered";
    const isHead = fieldValue(this.#stream.fields, ":method") === "HEAD";
    const sent = (isHead ? Promise.resolve() : channel.write(body)).then(() => channel.end());
    await this.watchdog.wait(sent, LINGER_MS, idleTooLong).catch(() => channel.close(true));
    return true;
  }
}
