// The connection to an HTTP proxy, for as many rounds as a login takes.

import { ignore } from "../errors.ts";
import { Body } from "../http/body.ts";
import { badResponse, TOLERANT } from "../http/field_line.ts";
import { responseFraming } from "../http/framing.ts";
import type { ResponseHead } from "../http/head.ts";
import { connectionOptions } from "../http/request.ts";
import { readResponse } from "../http/response.ts";
import type { Channel } from "../io/channel.ts";
import { fromBytes } from "../text.ts";

const MAX_CHALLENGE_CONTENT = 2 ** 20;

export class ProxyLink {
  readonly #reach: (signal: AbortSignal) => Promise<Channel>;
  /** A challenge to HEAD, which some proxies send with the content that it must not have. */
  #doubtful: ResponseHead | undefined;
  channel: Channel;
  /** Whether a request has logged this connection in. */
  isLoggedIn = false;

  constructor(channel: Channel, reach: (signal: AbortSignal) => Promise<Channel>) {
    this.channel = channel;
    this.#reach = reach;
  }

  async reconnect(signal: AbortSignal): Promise<void> {
    this.channel.close();
    this.#doubtful = undefined;
    this.channel = await this.#reach(signal);
    if (signal.aborted) this.channel.close();
  }

  /** Sends a request that is all at hand, and gives the head of the answer. */
  async ask(request: Uint8Array): Promise<ResponseHead> {
    // Not awaited: a proxy that refuses may never read the rest, and a failed write shows in the read.
    this.channel.write(request).catch(ignore);
    await this.skipStrayContent();
    return readResponse(this.channel);
  }

  /** Reads past a challenge's content. Gives false if the proxy has said that it closes the connection. */
  async stay(challenge: ResponseHead, method: string): Promise<boolean> {
    if (connectionOptions(challenge).includes("close")) return false;
    if (method === "HEAD") this.#doubtful = challenge;
    else await this.#skipContent(challenge);
    return true;
  }

  /** Called once the next request is sent: only the next bytes can tell whether a challenge to HEAD had content. */
  skipStrayContent(): Promise<void> | undefined {
    const challenge = this.#doubtful;
    this.#doubtful = undefined;
    return challenge && this.channel.firstBytes().then((bytes) => {
      if (bytes && !"HTTP/".startsWith(fromBytes(bytes.subarray(0, 5)))) return this.#skipContent(challenge);
    }, ignore);
  }

  async #skipContent(challenge: ResponseHead): Promise<void> {
    const { framing } = responseFraming(challenge, "GET");
    // A challenge that gives no length has no content, or there could be no next round.
    const body = new Body(this.channel, framing === "close" ? 0 : framing, TOLERANT);
    for (let bytes = 0, read; !(read = await body.read()).done;) {
      if ((bytes += read.value.length) > MAX_CHALLENGE_CONTENT) throw badResponse("is a challenge of more than 1 MiB");
    }
  }
}
