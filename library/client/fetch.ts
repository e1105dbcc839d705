// undici's fetch, taking and giving the runtime's own objects.

import { inspect } from "node:util";
// On Bun, the bare name is a shim that ignores `dispatcher`.
import undici, { type Dispatcher } from "undici/index.js";
import { badRequest, ProxyError } from "../../core/errors.ts";
import { bodyFor, bodyOfRequest, streamOf } from "./body.ts";
import { type Asked, exchange } from "./exchange.ts";
import { Pool } from "./pool.ts";
import { type BodyWatch, responseFrom, watched } from "./response.ts";
import type { Opener } from "./tunnel.ts";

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
  const pool = new Pool(open);
  return {
    async fetch(input, init) {
      // Not `instanceof`: a framework may have replaced the global class.
      const request = typeof Object(input).url === "string" ? input as Request : undefined;
      const url = checkedUrl(request?.url ?? String(input));
      const options: Record<string, unknown> = {
        duplex: "half",
        headers: headersFor(init?.headers ?? request?.headers),
      };
      for (const name of STANDARD_MEMBERS) {
        const value = init?.[name] !== undefined ? init[name] : request?.[name] || undefined;
        if (value !== undefined) options[name] = value;
      }
      const given = bodyFor(init?.body) ?? (request && bodyOfRequest(request));
      const body = given instanceof Promise ? await given : given;
      // undici keeps a copy of all that a stream gives, so it is shown an empty one.
      const stream = streamOf(body);
      options.body = stream ? new ReadableStream() : body;
      const watch: BodyWatch = { limit: maxBodySize(), signal: options.signal as AbortSignal | undefined };
      options.dispatcher = {
        dispatch(asked: Asked, handler: Dispatcher.DispatchHandler) {
          exchange(pool, stream && asked.body ? { ...asked, ...stream } : asked, watched(handler, watch));
        },
      };
      try {
        return responseFrom(await undici.fetch(url, options as UndiciInit), watch);
      } catch (error) {
        throw error instanceof TypeError && error.cause instanceof ProxyError ? error.cause : error;
      }
    },
    retire: () => pool.retire(),
  };
}

/** A `Headers` lists its names in small letters. Node's shows how they were written when it is inspected. */
function headersFor(headers: HeadersInit | undefined): unknown {
  if (Object(headers)[Symbol.toStringTag] !== "Headers") return headers;
  const fields = [...headers as Headers];
  if (fields.length === 0 || "Deno" in globalThis || "Bun" in globalThis) return fields;
  const written = inspect(headers, { maxStringLength: 0 }).match(/[\w-]+(?='?: )/g) ?? [];
  return fields.map(([name, value]) => [written.find((one) => one.toLowerCase() === name) ?? name, value]);
}

/** The runtimes' own errors repeat the URL, which may hold a password. */
function checkedUrl(text: string): string {
  if (!URL.canParse(text)) throw Object.assign(new TypeError("Invalid URL"), { code: "ERR_INVALID_URL" });
  const { protocol, username, password, href } = new URL(text);
  if (protocol !== "http:" && protocol !== "https:") throw badRequest("only http: and https: URLs are fetched");
  if (username || password) throw new TypeError("a URL must not have a login in it; send an Authorization header");
  return href;
}
