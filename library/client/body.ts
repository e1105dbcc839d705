// The runtime's request bodies, as undici takes them.

import { setTimeout as sleep } from "node:timers/promises";
import { concat } from "../../core/text.ts";

/** A `Request` does not say whether its body is a stream. One that ends within these is taken for whole. */
const WHOLE = { bytes: 16 * 2 ** 20, waitMs: 20 };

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

/** A whole body is sent with its length, which many servers require, and can be sent again after a redirect. */
export async function bodyOfRequest(request: Request): Promise<Uint8Array | ReadableStream<Uint8Array>> {
  if (request.bodyUsed) throw new TypeError("the request's body has been used");
  const reader = request.body!.getReader();
  const parts: Uint8Array[] = [];
  const tooSlow = sleep(WHOLE.waitMs, undefined);
  let next = reader.read();
  for (let bytes = 0; bytes <= WHOLE.bytes; next = reader.read()) {
    const read = await Promise.race([next, tooSlow]);
    if (!read) break;
    if (read.done) return concat(parts);
    parts.push(read.value);
    bytes += read.value.length;
  }
  return new ReadableStream({
    start: (controller) => parts.splice(0).forEach((part) => controller.enqueue(part)),
    async pull(controller) {
      const { done, value } = await next;
      if (done) return controller.close();
      controller.enqueue(value);
      next = reader.read();
      next.catch(() => {});
    },
    cancel: (reason) => reader.cancel(reason),
  });
}
