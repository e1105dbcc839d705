// A plain request to an HTTP upstream, which may challenge it. Each round is the true request or cannot be completed,
// so an origin carries it out at most once, and never with other content.

import { ignore, noAnswer, ProxyError } from "../errors.ts";
import { badResponse } from "../http/field_line.ts";
import type { ResponseHead } from "../http/head.ts";
import type { Message } from "../http/message.ts";
import { Replay } from "../http/replay.ts";
import { absoluteForm, requestToSend } from "../http/rewrite.ts";
import type { Channel } from "../io/channel.ts";
import type { WaitingProxy } from "../route/hop.ts";
import { refusalIn, upstreamRefused } from "../route/http_connect.ts";
import { type Repeatable, type Round, UpstreamLogin } from "../route/login/login.ts";
import { type Ending, roundTrip, type RoundTripOptions } from "./round_trip.ts";

interface ThroughOptions extends RoundTripOptions {
  proxy: WaitingProxy;
  /** For each wait of the login. */
  answerTimeout: number;
  onReconnected(channel: Channel): void;
}

export async function throughProxy(message: Message, options: ThroughOptions): Promise<Ending> {
  const { upstream, link, loginsFor } = options.proxy;
  const request = new PlainRequest(message, options);
  const login = new UpstreamLogin(upstream, request, { ...loginsFor(message.path), isLoggedIn: link.isLoggedIn });
  try {
    const response = await login.run();
    if (response.status === 407) throw upstreamRefused(refusalIn(response, { login }));
  } catch (error) {
    if (!request.isHangUp(error)) throw error;
  } finally {
    request.release();
  }
  link.isLoggedIn = login.isLoggedIn;
  return request.ending;
}

class PlainRequest implements Repeatable {
  readonly #message: Message;
  readonly #options: ThroughOptions;
  #replay: Replay | undefined;
  #hangUp: ProxyError | undefined;
  readonly method: string;
  readonly uri: string;
  /** Of the last round. */
  ending!: Promise<Ending>;

  constructor(message: Message, options: ThroughOptions) {
    this.#message = message;
    this.#options = options;
    this.method = message.method;
    this.uri = absoluteForm(options.target, message.path, message.method);
  }

  ask({ fields, isLast, isRehearsal }: Round): Promise<ResponseHead> {
    const [message, { proxy: { link }, traffic }] = [this.#message, this.#options];
    if (message.framing !== 0 && isRehearsal) return this.#rehearse(fields);
    if (message.framing !== 0 && !isLast) this.#replay ??= new Replay(message.content);
    const content = this.#replay?.fromStart({ isLast }) ?? message.content;
    traffic.bytesUp = 0;
    return new Promise((resolve, reject) => {
      let challenge: ResponseHead | undefined;
      const onResponse = (response: ResponseHead): void => {
        if (response.status === 100) this.#replay?.stopWaiting();
        if (response.status < 200 && response.status !== 101) return;
        if (response.status !== 407) return resolve(response);
        challenge = response;
        this.#replay?.rewind();
      };
      const round = { fields, content, keepsOpen: !isLast, beforeResponse: () => link.skipStrayContent(), onResponse };
      this.ending = roundTrip(message, { ...this.#options, origin: link.channel, round });
      this.ending.then((ending) => {
        if (ending instanceof ProxyError) reject(this.#hangUp = ending);
        else resolve(challenge!);
      }, reject);
    });
  }

  /** It declares one byte of content, and sends that only once the proxy has refused the request. */
  async #rehearse(proxyFields: Round["fields"]): Promise<ResponseHead> {
    const { target, via, proxy: { link } } = this.#options;
    const fields = this.#message.fields.filter(([name]) => name.toLowerCase() !== "expect");
    const head = requestToSend({ ...this.#message, fields, framing: 1 }, { target, via, proxyFields });
    const response = await this.within(() => link.ask(head));
    if (response.status !== 407) {
      throw badResponse(`is a ${response.status} to a request that was challenged just before`);
    }
    link.channel.write(Uint8Array.of(0)).catch(ignore);
    this.ending = Promise.resolve("reusable");
    return response;
  }

  isHangUp(error: unknown): boolean {
    return error instanceof ProxyError && error === this.#hangUp;
  }

  whyNotAgain(): string | undefined {
    if (this.#message.framing === 0 || this.#replay?.isPossible) return undefined;
    return "its challenge came when more of the request's content had been sent than can be held to send again";
  }

  async stay(challenge: ResponseHead): Promise<boolean> {
    return await this.ending === "reusable" && this.within(() => this.#options.proxy.link.stay(challenge, this.method));
  }

  async reconnect(): Promise<void> {
    const { proxy: { link }, onReconnected } = this.#options;
    await this.within((signal) => link.reconnect(signal)).finally(() => onReconnected(link.channel));
  }

  within<T>(task: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#options.watchdog.run(task, { ms: this.#options.answerTimeout, onTimeout: noAnswer });
  }

  release(): void {
    this.#replay?.release();
  }
}
