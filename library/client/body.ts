// The runtime's request bodies, as undici takes them.

import { setTimeout as sleep } from "node:timers/promises";
import undici from "undici/index.js";
import { concat } from "../../core/text.ts";

/** A `Request` does not say whether its body is a stream. One that ends within these is taken for whole. */
const WHOLE = { bytes: 16 * 2 ** 20, waitMs: 20 };

/** undici would send the runtime's `FormData` as the text "[object FormData]". */
export function bodyFor(body: RequestInit["body"]): unknown {
  if (!(body instanceof FormData)) return body;
  const form = new undici.FormData();
  for (const [name, value] of body) {
    if (typeof value === "string") form.append(name, value);
    else form.append(name, value, value.name);
  }
  return form;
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
