import { connectionLost, ignore } from "../errors.ts";
import { Body, chunked, type Framing, lastChunk, responseFraming } from "../http/body.ts";
import { endToEnd } from "../http/fields.ts";
import { badResponse, type Field, malformedRequest, type ResponseHead } from "../http/head.ts";
import { connectionOptions, type ProxyRequest } from "../http/request.ts";
import { readResponse } from "../http/response.ts";
import { requestToSend, responseToSend, upgradeOffer } from "../http/rewrite.ts";
import type { Channel } from "../io/channel.ts";
import { pump } from "../io/pump.ts";
import { halfClosedTooLong, halfCloseLimit, idleTooLong } from "../io/relay.ts";
import { loginFields, refusalIn } from "../route/http_connect.ts";
import type { Connection } from "./connection.ts";
import { type Origin, upstreamRefused } from "./dial.ts";
import type { Exchange } from "./exchange.ts";
import { splice } from "./tunnel.ts";

type Ending = "keep-alive" | "close" | "upgrade";

/** Passes on one plain HTTP request and its response (RFC 9112). Gives true if another request may follow. */
export async function forward(connection: Connection, origin: Origin, request: ProxyRequest): Promise<boolean | void> {
  const passage = new Passage(connection, origin, request);
  const ending = await connection.watchdog.wait(passage.run(), connection.config.settings.idleTimeout, idleTooLong);
  return ending === "upgrade" ? splice(connection, origin.channel) : ending === "keep-alive";
}

/** The request goes up while the response comes down: an origin may answer early, or wait to say "100 Continue". */
class Passage {
  readonly #connection: Connection;
  readonly #exchange: Exchange;
  readonly #origin: Origin;
  readonly #request: ProxyRequest;
  readonly #via: string | undefined;
  /** Whether all of the request has been read from the client, so that what follows it is the next. */
  #requestRead: boolean;

  constructor(connection: Connection, origin: Origin, request: ProxyRequest) {
    this.#connection = connection;
    this.#exchange = connection.begin();
    this.#origin = origin;
    this.#request = request;
    this.#via = connection.config.settings.noVia ? undefined : connection.engine.name;
    this.#requestRead = request.framing === 0;
  }

  run(): Promise<Ending> {
    return new Promise((resolve, reject) => {
      // A client may give up its upload once an answer has begun, and that answer is still owed (RFC 9112 §9.5).
      this.#sendRequest().catch((error) =>
        this.#exchange.status ? this.#origin.channel.end().catch(ignore) : reject(error)
      );
      this.#returnResponse().then(resolve, reject);
    });
  }

  /** If the origin stops listening, that is not yet a failure: it may have answered already. */
  async #sendRequest(): Promise<void> {
    const { client, config, watchdog } = this.#connection;
    const { channel, proxy } = this.#origin;
    const { framing } = this.#request;
    const head = requestToSend(this.#request, { via: this.#via, proxyFields: proxy && loginFields(proxy.login) });
    if (!await write(channel, head) || channel.closed) return;
    if (framing !== 0) {
      const body = new Body(client, framing, malformedRequest);
      if (!await this.#sendBody(body, { from: client, to: channel, framing, head: this.#request.head })) return;
      this.#requestRead = true;
    }
    if (channel.closed) return;
    this.#connection.watchClient(() => {
      if (!channel.closed) watchdog.limit(halfCloseLimit(config.settings), halfClosedTooLong);
    });
  }

  async #returnResponse(): Promise<Ending> {
    const { client } = this.#connection;
    const { channel, proxy } = this.#origin;
    const { head } = this.#request;
    const response = await this.#readResponse();
    if (channel.closed) throw connectionLost();
    // Passed on, a 407 would have the client send this proxy's password again, for a challenge that is not ours.
    if (response.status === 407) {
      throw proxy ? upstreamRefused(refusalIn(response, proxy)) : badResponse("is a 407, which only a proxy may send");
    }
    const upgraded = response.status === 101;
    if (upgraded && !upgradeOffer(this.#request)) throw badResponse("switches protocols unasked");

    const received = upgraded ? 0 : responseFraming(response, head.method);
    const framing = typeof received === "number" ? received : head.version === "1.1" ? "chunked" : "close";
    const ending = upgraded ? "upgrade" : framing !== "close" && this.#mayKeepAlive() ? "keep-alive" : "close";
    this.#exchange.status = response.status;
    const body = new Body(channel, received, badResponse);
    const delivered = await write(client, responseToSend(response, { via: this.#via, framing, connection: ending })) &&
      await this.#sendBody(body, { from: channel, to: client, framing, head: response });
    if (!delivered) throw connectionLost();
    return ending;
  }

  async #readResponse(): Promise<ResponseHead> {
    const { channel, proxy } = this.#origin;
    const { upstreamHealth } = this.#connection.engine;
    try {
      const response = await readResponse(channel, (interim) => this.#passInterim(interim));
      if (proxy) upstreamHealth.answered(proxy);
      return response;
    } catch (error) {
      // This request is not repeated, as it may have had its effect. The next one goes elsewhere.
      if (proxy && !channel.closed) upstreamHealth.failed(proxy);
      throw error;
    }
  }

  async #passInterim(interim: ResponseHead): Promise<void> {
    if (!this.#origin.channel.closed) this.#connection.watchdog.extend();
    if (this.#request.head.version === "1.0" || this.#origin.channel.closed) return;
    const head = responseToSend(interim, { via: this.#via, framing: "close" });
    if (!await write(this.#connection.client, head)) throw connectionLost();
  }

  /** After a declined upgrade, bytes that the client sent ahead must not be read as a request (RFC 9931). */
  #mayKeepAlive(): boolean {
    const { head } = this.#request;
    const options = connectionOptions(head);
    return this.#requestRead && head.version === "1.1" && !options.includes("close") && !options.includes("upgrade") &&
      !this.#connection.engine.closing;
  }

  /** Gives false if `to` failed. */
  async #sendBody(
    body: Body,
    { from, to, framing, head }: { from: Channel; to: Channel; framing: Framing; head: { fields: Field[] } },
  ): Promise<boolean> {
    const connection = this.#connection;
    const counter = from === connection.client ? "bytesUp" : "bytesDown";
    const delivered = await pump(connection.pace(from, body), framing === "chunked" ? chunked(to) : to, (bytes) => {
      this.#exchange[counter] += bytes;
      connection.watchdog.extend();
    });
    return delivered && (framing !== "chunked" || write(to, lastChunk(endToEnd(body.trailers, head.fields))));
  }
}

function write(channel: Channel, bytes: Uint8Array): Promise<boolean> {
  return channel.write(bytes).then(() => true, () => false);
}
