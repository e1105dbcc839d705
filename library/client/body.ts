// The runtime's request bodies, as undici takes them.

import { ignore } from "../../core/errors.ts";
import type { Asked } from "./exchange.ts";

/** undici would send a form or a blob that is not its own as text, such as "[object FormData]". */
export function bodyFor(body: unknown): unknown {
  if (body instanceof Blob) return body;
  if (isBlob(body)) return inMemory(body);
  if (typeof Object(body).getBoundary === "function") {
    throw new TypeError("a form of the form-data package cannot be fetched; use FormData, or its getBuffer()");
  }
  return body instanceof FormData || Object(body)[Symbol.toStringTag] === "FormData"
    ? multipart(body as FormData)
    : body;
}

function isBlob(value: unknown): value is Blob {
  return typeof Object(value).arrayBuffer === "function" && /^(?:Blob|File)$/.test(Object(value)[Symbol.toStringTag]);
}

async function inMemory(blob: Blob): Promise<Blob> {
  return new Blob([await blob.arrayBuffer()], { type: blob.type });
}

/** Made once: after a redirect, undici would choose a new boundary and keep the old one in the header. */
async function multipart(form: Iterable<[string, string | File]>): Promise<Blob> {
  const boundary = `----form-${crypto.randomUUID()}`;
  const withCrLf = (text: string): string => text.replace(/\r\n?|\n/g, "\r\n");
  const quoted = (text: string): string => `"${text.replace(/[\r\n"]/g, encodeURIComponent)}"`;
  const parts: (string | Blob)[] = [];
  for (const [name, value] of [...form]) {
    parts.push(`--${boundary}\r\nContent-Disposition: form-data; name=${quoted(withCrLf(name))}`);
    if (typeof value === "string") parts.push(`\r\n\r\n${withCrLf(value)}\r\n`);
    else {
      // Bun leaves a file on disk out of a blob that is made of parts.
      const blob = value instanceof Blob && !("Bun" in globalThis) ? value : await inMemory(value);
      const type = blob.type || "application/octet-stream";
      parts.push(`; filename=${quoted(value.name ?? "blob")}\r\nContent-Type: ${type}\r\n\r\n`, blob, "\r\n");
    }
  }
  return new Blob([...parts, `--${boundary}--\r\n`], { type: `multipart/form-data; boundary=${boundary}` });
}

/** Gives nothing for a body that is no stream. Only a reader can cancel a stream that is waiting for its next chunk. */
export function streamOf(body: unknown): Pick<Asked, "body" | "cancelBody"> | undefined {
  if (typeof Object(body).getReader !== "function") {
    return Symbol.asyncIterator in Object(body) ? { body: body as AsyncIterable<Uint8Array> } : undefined;
  }
  const reader = (body as ReadableStream<Uint8Array>).getReader();
  let isCancelled = false;
  async function* chunks(): AsyncIterable<Uint8Array> {
    for (let read; !(read = await reader.read()).done;) yield read.value;
    // What was cut short must not be sent as if it were whole.
    if (isCancelled) throw new Error("the upload was cancelled");
  }
  return { body: chunks(), cancelBody: (reason) => (isCancelled = true, void reader.cancel(reason).catch(ignore)) };
}

/** A whole body is sent with its length, which many servers require, and can be sent again after a redirect. */
export async function bodyOfRequest(request: Request): Promise<Blob | ArrayBuffer | ReadableStream | null> {
  if (request.bodyUsed) throw new TypeError("the request's body has been used");
  const whole = withWholeBody(request);
  if (!whole) return request.body;
  // A blob would bring a type of its own.
  return await (request.headers.has("content-type") ? whole.blob() : whole.arrayBuffer());
}

/** A `Request` does not say whether it was made with a stream, but each runtime knows. */
function withWholeBody(request: Request): Request | undefined {
  if ("Bun" in globalThis) {
    return !/^ {2}ReadableStream/m.test(Bun.inspect(request)) && request.body ? request : undefined;
  }
  if ("Deno" in globalThis) {
    const key = Object.getOwnPropertySymbols(request).find(({ description }) => description === "request");
    return (key && Reflect.get(request, key)?.body?.source) != null ? request : undefined;
  }
  try {
    // The standard refuses this mode for a stream, and for no other body.
    return request.body ? new Request(request, { method: "POST", mode: "no-cors" }) : undefined;
  } catch {
    return undefined;
  }
}
