// HTTP/2 framing over any socket, with node:http2 on every runtime.

import type { ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import { setImmediate } from "node:timers";
import { ignore } from "../../core/errors.ts";
import { MAX_FIELDS, MAX_HEAD_BYTES } from "../../core/http/head.ts";
import { Channel } from "../../core/io/channel.ts";
import type { Http2Options, Http2Session, Socket } from "../../core/network.ts";
import { NodeDuplex } from "../streams/node_duplex.ts";
import { Http2Socket } from "./stream.ts";

/** What a client may send ahead on one stream, and so what a stalled stream holds. */
const STREAM_WINDOW_BYTES = 256 * 1024;
const CONNECTION_WINDOW_BYTES = 16 * 2 ** 20;
/** With this much waiting for the client to read it, nothing more is read from it or written to it. */
const MAX_UNSENT_BYTES = 2 ** 20;

/** Bun's node:http2 heeds no backpressure from the stream under it. */
class Transport extends NodeDuplex {
  #drained: Promise<void> | undefined;

  /** Gives nothing if there is room now. */
  room(): Promise<void> | undefined {
    if (this.writableLength < MAX_UNSENT_BYTES) return undefined;
    return this.#drained ??= new Promise((resolve) =>
      this.once("drain", () => {
        this.#drained = undefined;
        resolve();
      })
    );
  }

  /** node:http2 is never told of the end: it would shut its side down, and fail an assertion at its next write. */
  override push(chunk: Uint8Array | null): boolean {
    return chunk ? super.push(chunk) : this.emit("left");
  }

  /** A turn between reads lets the streams that one read opened and reset end before the next is parsed. */
  override _read(): void {
    setImmediate(async () => {
      await this.room();
      super._read();
    });
  }
}

export function serveHttp2(socket: Socket, { maxStreams, onStream }: Http2Options): Http2Session {
  const transport = new Transport(new Channel(socket), { allowHalfOpen: true }).on("error", ignore);
  let session: ServerHttp2Session | undefined;
  let isGoingAway = false;
  const streams = new Set<Http2Socket>();

  // Loaded only now, as most proxies never need it.
  import("node:http2").then(({ createServer }) => {
    if (transport.destroyed) return;
    const server = createServer({
      settings: {
        maxConcurrentStreams: maxStreams,
        initialWindowSize: STREAM_WINDOW_BYTES,
        maxHeaderListSize: MAX_HEAD_BYTES,
      },
      maxHeaderListPairs: MAX_FIELDS,
      maxSendHeaderBlockLength: 2 * MAX_HEAD_BYTES,
      // In megabytes. Each stream is bounded by itself, and beyond this sound ones would be reset.
      maxSessionMemory: maxStreams * 3,
    });
    server.on("sessionError", ignore).on("session", (opened) => {
      session = opened.on("error", ignore);
      opened.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
      opened.on("stream", (native: ServerHttp2Stream, _: unknown, _flags: number, raw?: string[]) => {
        const stream = new Http2Socket(native, raw!, transport);
        streams.add(stream);
        native.on("close", () => streams.delete(stream));
        onStream(stream);
      });
      // Deno leaves the stream under a session open.
      opened.on("close", () => transport.end());
      if (isGoingAway) setImmediate(() => opened.close());
    }).emit("connection", transport);
  }).catch((error) => transport.destroy(error));

  return {
    closed: new Promise<void>((resolve) =>
      void transport.on("left", resolve).on("finish", resolve).on("close", resolve)
    )
      .then(() => {
        for (const stream of streams) stream.salvage();
        return new Promise(setImmediate);
      }),
    goAway() {
      isGoingAway = true;
      session?.close();
    },
    destroy() {
      session?.destroy(new Error("the connection has ended"));
      transport.destroy();
    },
  };
}
