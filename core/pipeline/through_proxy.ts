// A plain request to an HTTP upstream, which may challenge it. Each round is the true request or cannot be completed,
// so an origin carries it out at most once, and never with other content.

import { ignore, noAnswer, ProxyError } from "../errors.ts";
import { badResponse } from "../http/field_line.ts";
import { fieldValue, type ResponseHead } from "../http/head.ts";
import type { Message } from "../http/message.ts";
import { CHALLENGE_WAIT_MS, Replay } from "../http/replay.ts";
import { absoluteForm, requestToSend } from "../http/rewrite.ts";
import type { Channel } from "../io/channel.ts";
import type { Network } from "../network.ts";
import type { WaitingProxy } from "../outbound/hop.ts";
import { refusalIn, upstreamRefused } from "../outbound/http_connect.ts";
import { type Repeatable, type Round, UpstreamLogin } from "../outbound/login/login.ts";
import { type Ending, roundTrip, type RoundTripOptions } from "./round_trip.ts";

/** Squid reads past 64 KiB of a refused request's content, and then never reads the next request. */
const MAX_SKIPPED_BYTES = 32 * 1024;

interface ThroughOptions extends RoundTripOptions {
  proxy: WaitingProxy;
  network: Network;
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
    request.replay?.release();
    return await request.ending;
  } catch (error) {
    if (!request.isUnanswered(error)) throw error;
    return error;
  } finally {
    link.isLoggedIn = login.isLoggedIn;
    request.replay?.close();
  }
}

class PlainRequest implements Repeatable {
  readonly #message: Message;
  readonly #options: ThroughOptions;
  #hangUp: ProxyError | undefined;
  /** Whether the proxy reads all content before it answers. It may, if a challenge has come after the last byte. */
  #readsFirst: "no" | "maybe" | "yes" = "no";
  readonly method: string;
  readonly uri: string;
  replay: Replay | undefined;
  /** Of the last round. */
  ending!: Promise<Ending>;

  constructor(message: Message, options: ThroughOptions) {
    this.#message = message;
    this.#options = options;
    this.method = message.method;
    this.uri = absoluteForm(options.target, message.path, message.method);
  }

  async ask(round: Round): Promise<ResponseHead> {
    const isRehearsed = round.isRehearsal && this.#message.framing !== 0;
    return isRehearsed && await this.#rehearse(round.fields) || this.#send(round);
  }

  #send({ fields, isLast }: Round): Promise<ResponseHead> {
    const [message, { proxy: { link }, network, traffic }] = [this.#message, this.#options];
    if (message.framing !== 0 && !isLast) this.replay ??= new Replay(message.content, network);
    const content = this.replay?.fromStart({ isLast }) ?? message.content;
    traffic.bytesUp = 0;
    return new Promise((resolve, reject) => {
      let challenge: ResponseHead | undefined;
      const onResponse = (response: ResponseHead): void => {
        if (response.status === 100) this.replay?.stopWaiting();
        if (response.status < 200 && response.status !== 101) return;
        if (response.status !== 407) return resolve(response);
        challenge = response;
        this.replay?.rewind();
      };
      const round = { fields, content, keepsOpen: !isLast, beforeResponse: () => link.skipStrayContent(), onResponse };
      this.ending = roundTrip(message, { ...this.#options, origin: link.channel, round });
      this.ending.then((ending) => {
        if (ending instanceof ProxyError) reject(this.#hangUp = ending);
        else resolve(challenge!);
      }, reject);
    });
  }

  /**
   * It declares one byte of content, and sends that only once the proxy has refused the request. A proxy that waits for
   * the byte gets the true request instead, and then this gives nothing.
   */
  async #rehearse(proxyFields: Round["fields"]): Promise<ResponseHead | undefined> {
    const { target, via, proxy: { link } } = this.#options;
    const fields = this.#message.fields.filter(([name]) => name.toLowerCase() !== "expect");
    const head = requestToSend({ ...this.#message, fields, framing: 1 }, { target, via, proxyFields });
    const answered = link.ask(head);
    const response = await this.within(() => this.#readsFirst === "maybe" ? ifInTime(answered) : answered);
    this.#readsFirst = response ? "no" : "yes";
    if (!response) return void await this.reconnect();
    this.#options.traffic.bytesUp = 0;
    if (response.status !== 407) {
      throw badResponse(`is a ${response.status} to a request that was challenged just before`);
    }
    link.channel.write(Uint8Array.of(0)).catch(ignore);
    this.ending = Promise.resolve("reusable");
    return response;
  }

  get #isLarge(): boolean {
    return this.#options.traffic.bytesUp > MAX_SKIPPED_BYTES;
  }

  /** One that has taken much of the content has not hung up on the password. */
  isHangUp(error: unknown): boolean {
    return this.isUnanswered(error) && !this.#isLarge;
  }

  isUnanswered(error: unknown): error is ProxyError {
    return error instanceof ProxyError && error === this.#hangUp;
  }

  whyNotAgain(): string | undefined {
    if (this.#message.framing === 0 || this.replay?.isPossible) return undefined;
    const cause = this.replay?.whyFull ?? "no challenge was expected";
    return `its challenge came after content that is not held to send again (${cause})`;
  }

  async stay(challenge: ResponseHead): Promise<boolean> {
    if (await this.ending !== "reusable") return false;
    if (this.#isLarge && this.#readsFirst !== "yes") {
      // Squid never reads first, so its silence only means that its checker is slow.
      this.#readsFirst = isSquids(challenge) ? "no" : "maybe";
      return false;
    }
    return this.within(() => this.#options.proxy.link.stay(challenge, this.method));
  }

  async reconnect(): Promise<void> {
    const { proxy: { link }, onReconnected } = this.#options;
    await this.within((signal) => link.reconnect(signal)).finally(() => onReconnected(link.channel));
  }

  within<T>(task: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#options.watchdog.run(task, { ms: this.#options.answerTimeout, onTimeout: noAnswer });
  }
}

function isSquids({ fields }: ResponseHead): boolean {
  return fieldValue(fields, "x-squid-error") !== undefined || /^squid\b/i.test(fieldValue(fields, "server") ?? "");
}

function ifInTime<T>(work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, CHALLENGE_WAIT_MS);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
