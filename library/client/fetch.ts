// undici's fetch, taking and giving the runtime's own objects.

import type { Socket } from "node:net";
// On Bun, the bare name is a shim that ignores `dispatcher`.
import undici from "undici/index.js";
import { badRequest, ignore, ProxyError } from "../../core/errors.ts";
import type { Opener } from "./agent.ts";
import { HIDES_STREAM_STATE, watching } from "./stream_state.ts";
import { bodyFor, bodyOfRequest } from "./body.ts";

type UndiciInit = NonNullable<Parameters<typeof undici.fetch>[1]>;
type UndiciResponse = Awaited<ReturnType<typeof undici.fetch>>;

export type Fetch = (input: string | URL | Request, init?: RequestInit) => Promise<Response>;

/** Only these are passed on, so that no runtime's own member, such as `proxy` or `dispatcher`, changes the route. */
const STANDARD_MEMBERS = [
  "method",
  "redirect",
  "signal",
  "integrity",
  "cache",
  "credentials",
  "referrer",
  "referrerPolicy",
] as const;

export function guardedFetch(open: Opener): { fetch: Fetch; retire(): void } {
  const newPool = (): InstanceType<typeof undici.Agent> =>
    new undici.Agent({
      connect({ hostname, port, protocol }, done) {
        const isSecure = protocol === "https:";
        open(hostname, Number(port || (isSecure ? 443 : 80)), isSecure ? { ALPNProtocols: ["http/1.1"] } : undefined)
          .then((socket) => done(null, socket as Socket), (error) => done(error, null));
      },
    });
  let pool = newPool();
  // Each redirect asks anew, and so never meets a pool that was retired meanwhile.
  const dispatcher = { dispatch: (...args: Parameters<typeof pool.dispatch>) => pool.dispatch(...args) };

  return {
    async fetch(input, init) {
      const request = input instanceof Request ? input : undefined;
      const url = new URL(request?.url ?? input as string | URL);
      if (url.protocol !== "http:" && url.protocol !== "https:") {
        throw badRequest("only http: and https: URLs are fetched");
      }
      const watched = HIDES_STREAM_STATE ? watching(dispatcher) : undefined;
      const options: Record<string, unknown> = { dispatcher: watched?.dispatcher ?? dispatcher, duplex: "half" };
      for (const name of STANDARD_MEMBERS) {
        const value = init?.[name] !== undefined ? init[name] : request?.[name] || undefined;
        if (value !== undefined) options[name] = value;
      }
      const headers = init?.headers ?? request?.headers;
      options.headers = headers instanceof Headers ? [...headers] : headers;
      options.body = bodyFor(init?.body) ?? (request?.body ? await bodyOfRequest(request) : undefined);
      try {
        const response = await undici.fetch(url.href, options as UndiciInit);
        if (watched && response.body) watched.mend(response.body);
        return new FetchedResponse(response.body as ReadableStream | null, response);
      } catch (error) {
        throw error instanceof TypeError && error.cause instanceof ProxyError ? error.cause : error;
      }
    },
    retire() {
      pool.close().catch(ignore);
      pool = newPool();
    },
  };
}

/** Adds what no constructor sets. It also keeps `source` alive: undici cancels the body of one that is collected. */
class FetchedResponse extends Response {
  readonly #source: UndiciResponse;

  constructor(body: ReadableStream | null, source: UndiciResponse) {
    const { status, statusText } = source;
    // The constructor takes neither a status above 599 nor every text that a server may send with it.
    super(body, { status: Math.min(status, 599), statusText: /^[ -~]*$/.test(statusText) ? statusText : "" });
    this.#source = source;
    const { headers } = this;
    for (const [name, value] of source.headers) headers.append(name, value);
  }

  static {
    for (const name of ["url", "redirected", "type", "status"] as const) {
      Object.defineProperty(this.prototype, name, {
        get(this: FetchedResponse) {
          // The constructor above ours may ask too.
          return #source in this ? this.#source[name] : Reflect.get(Response.prototype, name, this);
        },
      });
    }
    Object.defineProperty(this.prototype, "clone", {
      value(this: FetchedResponse) {
        return new FetchedResponse(Response.prototype.clone.call(this).body, this.#source);
      },
    });
  }
}
