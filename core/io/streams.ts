// Web streams are the contract, and `Direct` is what the pump uses. These turn each into the other.

import { own } from "../bytes.ts";
import { connectionLost, ignore, ProxyError, usageError } from "../errors.ts";
import type { Direct, Duplex, Read, Socket } from "../network.ts";

/** The same socket, with `direct` and `destroy` made from its streams. */
export function overStreams(socket: Socket): Socket {
  const { readable, writable, releasesChunks } = socket;
  if (typeof readable?.getReader !== "function") {
    throw usageError(
      "the core takes a pair of web streams; for a runtime's own socket, use createProxy from underpass",
    );
  }
  const reader = readable.getReader();
  const writer = writable.getWriter();
  return {
    readable,
    writable,
    releasesChunks,
    direct: {
      read: () => reader.read().then(asBytes),
      write: (chunk) => writer.write(own(chunk)),
      end: () => writer.close(),
    },
    reuseChunks: () => socket.reuseChunks?.(),
    keepAlive: () => socket.keepAlive?.(),
    destroy(reset) {
      if (socket.destroy) return socket.destroy(reset);
      (reset ? writer.abort(connectionLost()) : writer.close()).catch(ignore);
      reader.cancel().catch(ignore);
    },
  };
}

/** A WebSocket gives `ArrayBuffer`s. */
function asBytes(read: { done: boolean; value?: unknown }): Read {
  const { done, value } = read;
  if (done || value instanceof Uint8Array) return read as Read;
  if (ArrayBuffer.isView(value)) {
    return { done, value: new Uint8Array(value.buffer, value.byteOffset, value.byteLength) };
  }
  if (Object(value)[Symbol.toStringTag] === "ArrayBuffer") return { done, value: new Uint8Array(value as ArrayBuffer) };
  throw notBytes(value);
}

export function notBytes(chunk: unknown): ProxyError {
  const kind = Object(chunk)[Symbol.toStringTag] ?? typeof chunk;
  return new ProxyError("proxy_internal_error", `a stream gave a ${kind}, and only bytes can be carried`);
}

/** Nothing is read before it is asked for: a source that reuses its chunks relies on that. */
export function streamsOver(direct: Direct, destroy: (reset: boolean) => void): Duplex {
  return {
    readable: new ReadableStream({
      async pull(controller) {
        const { done, value } = await direct.read();
        if (done) controller.close();
        else controller.enqueue(own(value));
      },
      cancel: () => destroy(false),
    }, { highWaterMark: 0 }),
    writable: new WritableStream({
      // A blocked write holds back `abort`, but not the signal.
      start: (controller) => controller.signal?.addEventListener("abort", () => destroy(true)),
      write: (chunk) => direct.write(chunk),
      close: () => direct.end(),
      abort: () => destroy(true),
    }),
  };
}
