// undici's response as the runtime's own.

import type undici from "undici/index.js";
import type { Dispatcher } from "undici/index.js";
import { ignore, ProxyError } from "../../core/errors.ts";

type UndiciResponse = Awaited<ReturnType<typeof undici.fetch>>;

/** What may fail the body of one fetch. */
export interface BodyWatch {
  limit?: number;
  signal?: AbortSignal;
  /** That of the latest request, as a redirect leaves earlier ones behind. */
  handler?: object;
  /** Whether all of the body has arrived, so that it holds no connection. */
  isComplete?: boolean;
  failure?: Error;
  /** Set while a read is under way. */
  failRead?(error: unknown): void;
}

/** The `fetch` of these marks a body that it has decoded, for their servers. We cannot, so the labels have to go. */
const LABELS_WOULD_BE_SERVED = "Deno" in globalThis || "Bun" in globalThis;
const DECODED = /^(?:(?:(?:x-)?gzip|deflate|br|zstd) *,? *)+$/i;

/** The runtime's class, also if a framework has put one of its own in front of it. */
const NativeResponse = (function firstOf(prototype: object): typeof Response {
  const parent = Object.getPrototypeOf(prototype);
  return parent && Object.getPrototypeOf(parent) ? firstOf(parent) : prototype.constructor as typeof Response;
})(Response.prototype);

/** undici cancels the body of a response that is collected, though the caller may have kept just the body. */
const keptAlive = new WeakMap<ReadableStream, UndiciResponse>();
/** A body that nobody can read any more gives up its connection. */
const dropped = new FinalizationRegistry<{ cancel(): Promise<void> }>((reader) => void reader.cancel().catch(ignore));

/** undici fails a body only if node:stream says that it is readable, which Deno's cannot tell. */
export function watched(handler: Dispatcher.DispatchHandler, watch: BodyWatch): Dispatcher.DispatchHandler {
  const { onComplete, onError } = handler;
  Object.assign(watch, { handler, isComplete: false, failure: undefined });
  handler.onComplete = (trailers) => {
    watch.isComplete ||= watch.handler === handler;
    onComplete!.call(handler, trailers);
  };
  handler.onError = (cause) => {
    onError!.call(handler, cause);
    if (watch.handler !== handler) return;
    watch.failure ??= watch.signal?.aborted ? watch.signal.reason : new TypeError("terminated", { cause });
    watch.failRead?.(watch.failure);
  };
  return handler;
}

export function responseFrom(source: UndiciResponse, watch: BodyWatch): Response {
  const body = source.body && bodyOf(source, watch);
  const response = new FetchedResponse(body, source);
  if (body && LABELS_WOULD_BE_SERVED && DECODED.test(response.headers.get("content-encoding") ?? "")) {
    for (const name of ["content-encoding", "content-length"]) response.headers.delete(name);
  }
  return response;
}

/** A body is decoded only as it is read, so little beyond the limit is ever made. */
function bodyOf(source: UndiciResponse, watch: BodyWatch): ReadableStream<Uint8Array> {
  const reader = source.body!.getReader();
  const { limit, signal } = watch;
  let size = 0;
  const body = new ReadableStream({
    type: "bytes",
    async pull(controller) {
      try {
        if (watch.failure) throw watch.failure;
        const { value } = await new Promise<{ value?: Uint8Array<ArrayBuffer> }>((resolve, reject) => {
          watch.failRead = reject;
          reader.read().then(resolve, reject);
        });
        signal?.throwIfAborted();
        if (limit && (size += value?.length ?? 0) > limit) {
          throw new ProxyError(
            "http_response_body_size",
            `the body is larger than ${limit} bytes; see \`maxBodySize\``,
          );
        }
        if (value) return controller.enqueue(value);
        controller.close();
        controller.byobRequest?.respond(0);
      } catch (error) {
        controller.error(error);
        reader.cancel().catch(ignore);
      } finally {
        watch.failRead = undefined;
      }
    },
    cancel: (reason) => reader.cancel(reason),
  });
  keptAlive.set(body, source);
  if (!watch.isComplete) dropped.register(body, reader);
  return body;
}

/** Adds what no constructor sets. */
class FetchedResponse extends NativeResponse {
  readonly #source: UndiciResponse;

  constructor(
    body: ReadableStream | null,
    source: UndiciResponse,
    fields: Iterable<[string, string]> = source.headers,
  ) {
    const { status, statusText } = source;
    // The constructor takes neither a status above 599 nor every text that a server may send with it.
    super(body, { status: Math.min(status, 599), statusText: /^[ -~]*$/.test(statusText) ? statusText : "" });
    this.#source = source;
    const { headers } = this;
    for (const [name, value] of fields) headers.append(name, value);
  }

  static {
    for (const name of ["url", "redirected", "type", "status"] as const) {
      Object.defineProperty(this.prototype, name, {
        get(this: FetchedResponse) {
          // The constructor above ours may ask too.
          return #source in this ? this.#source[name] : Reflect.get(NativeResponse.prototype, name, this);
        },
      });
    }
    Object.defineProperty(this.prototype, "clone", {
      value(this: FetchedResponse) {
        return new FetchedResponse(NativeResponse.prototype.clone.call(this).body, this.#source, this.headers);
      },
    });
  }
}
