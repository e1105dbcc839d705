// undici's response as the runtime's own.

import type undici from "undici/index.js";
import { ignore, ProxyError } from "../../core/errors.ts";

type UndiciResponse = Awaited<ReturnType<typeof undici.fetch>>;

/** A reason of our own to fail a body. */
export interface BodyCheck {
  start?(fail: (error: unknown) => void): void;
  /** May throw. At the end there is no `chunk`. */
  afterRead(chunk?: Uint8Array): void;
}

export function responseFrom(source: UndiciResponse, checks: BodyCheck[]): Response {
  const body = source.body as ReadableStream<Uint8Array> | null;
  return new FetchedResponse(body && checks.length > 0 ? checked(body, checks) : body, source);
}

/** A body is decoded only as it is read, so little beyond `limit` is ever made. */
export function sizeCheck(limit: number): BodyCheck {
  let size = 0;
  return {
    afterRead(chunk) {
      if ((size += chunk?.length ?? 0) <= limit) return;
      throw new ProxyError("http_response_body_size", `the body is larger than ${limit} bytes; see \`maxBodySize\``);
    },
  };
}

function checked(body: ReadableStream<Uint8Array>, checks: BodyCheck[]): ReadableStream<Uint8Array> {
  const reader = body.getReader();
  return new ReadableStream({
    type: "bytes",
    start: (controller) => checks.forEach((check) => check.start?.((error) => controller.error(error))),
    async pull(controller) {
      try {
        const { done, value } = await reader.read();
        for (const check of checks) check.afterRead(value);
        if (!done) return controller.enqueue(value as Uint8Array<ArrayBuffer>);
        controller.close();
        controller.byobRequest?.respond(0);
      } catch (error) {
        controller.error(error);
        reader.cancel().catch(ignore);
      }
    },
    cancel: (reason) => reader.cancel(reason),
  });
}

/** undici cancels the body of a response that is collected, though the caller may have kept just the body. */
const keptAlive = new WeakMap<ReadableStream, UndiciResponse>();

/** Adds what no constructor sets. */
class FetchedResponse extends Response {
  readonly #source: UndiciResponse;

  constructor(body: ReadableStream | null, source: UndiciResponse) {
    const { status, statusText } = source;
    // The constructor takes neither a status above 599 nor every text that a server may send with it.
    super(body, { status: Math.min(status, 599), statusText: /^[ -~]*$/.test(statusText) ? statusText : "" });
    this.#source = source;
    if (body) keptAlive.set(body, source);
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
