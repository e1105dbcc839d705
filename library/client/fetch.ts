// undici's fetch, taking and giving the runtime's own objects.

// On Bun, the bare name is a shim that ignores `dispatcher`.
import undici, { type Dispatcher } from "undici/index.js";
import { badRequest, ProxyError } from "../../core/errors.ts";
import { bodyFor, bodyOfRequest } from "./body.ts";
import type { Opener } from "./opener.ts";
import { Pool } from "./pool.ts";
import { responseFrom, sizeCheck } from "./response.ts";
import { HIDES_STREAM_STATE, watching } from "./stream_state.ts";

type UndiciInit = NonNullable<Parameters<typeof undici.fetch>[1]>;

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

export function guardedFetch(open: Opener, maxBodySize: () => number | undefined): { fetch: Fetch; retire(): void } {
  let pool = new Pool(open);
  return {
    async fetch(input, init) {
      const request = input instanceof Request ? input : undefined;
      const url = checkedUrl(request?.url ?? String(input));
      const options: Record<string, unknown> = { duplex: "half" };
      for (const name of STANDARD_MEMBERS) {
        const value = init?.[name] !== undefined ? init[name] : request?.[name] || undefined;
        if (value !== undefined) options[name] = value;
      }
      const headers = init?.headers ?? request?.headers;
      options.headers = headers instanceof Headers ? [...headers] : headers;
      const body = bodyFor(init?.body) ?? (request?.body ? bodyOfRequest(request) : undefined);
      options.body = body instanceof Promise ? await body : body;
      const signal = options.signal as AbortSignal | undefined;
      // Each redirect asks anew, and so never meets a pool that was retired meanwhile.
      const dispatcher: Pick<Dispatcher, "dispatch"> = {
        dispatch: (asked, handler) => pool.dispatch(asked, handler, signal),
      };
      const watched = HIDES_STREAM_STATE ? watching(dispatcher, signal) : undefined;
      options.dispatcher = watched?.dispatcher ?? dispatcher;
      try {
        const response = await undici.fetch(url, options as UndiciInit);
        const limit = maxBodySize();
        return responseFrom(response, [...watched ? [watched.check] : [], ...limit ? [sizeCheck(limit)] : []]);
      } catch (error) {
        throw error instanceof TypeError && error.cause instanceof ProxyError ? error.cause : error;
      }
    },
    retire() {
      pool.retire();
      pool = new Pool(open);
    },
  };
}

/** The runtimes' own errors repeat the URL, which may hold a password. */
function checkedUrl(text: string): string {
  if (!URL.canParse(text)) throw Object.assign(new TypeError("Invalid URL"), { code: "ERR_INVALID_URL" });
  const { protocol, username, password, href } = new URL(text);
  if (protocol !== "http:" && protocol !== "https:") throw badRequest("only http: and https: URLs are fetched");
  if (username || password) throw new TypeError("a URL must not have a login in it; send an Authorization header");
  return href;
}
