// HTTP/2 framing over any socket, with node:http2 on every runtime.

import type { ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import { setImmediate } from "node:timers";
import { ignore } from "../../core/errors.ts";
import { MAX_FIELDS, MAX_HEAD_BYTES } from "../../core/http/head.ts";
import { Channel } from "../../core/io/channel.ts";
import type { Http2Options, Http2Session, Socket } from "../../core/network.ts";
import { Http2Socket } from "./stream.ts";
import { Streams } from "./streams.ts";
import { Transport } from "./transport.ts";

/** What a client may send ahead on one stream, and so what a stalled stream holds. */
const STREAM_WINDOW_BYTES = 256 * 1024;
const CONNECTION_WINDOW_BYTES = 16 * 2 ** 20;
/** Heads are read well beyond our limits, so that the core can refuse them with 431 and a record. */
const READ_HEAD = { bytes: 4 * 2 ** 20, fields: 2 * MAX_FIELDS };

export function serveHttp2(socket: Socket, { maxStreams, onStream }: Http2Options): Http2Session {
  const streams = new Streams();
  const transport = new Transport(new Channel(socket), streams).on("error", ignore);
  let session: ServerHttp2Session | undefined;
  let isGoingAway = false;

  // Loaded only now, as most proxies never need it.
  import("node:http2").then(({ createServer }) => {
    if (transport.writableEnded) return;
    const server = createServer({
      settings: {
        maxConcurrentStreams: maxStreams,
        initialWindowSize: STREAM_WINDOW_BYTES,
        maxHeaderListSize: READ_HEAD.bytes,
      },
      maxHeaderListPairs: READ_HEAD.fields,
      maxSendHeaderBlockLength: 2 * MAX_HEAD_BYTES,
      // In megabytes. Each stream is bounded by itself, and beyond this sound ones would be reset.
      maxSessionMemory: maxStreams * 3,
    });
    server.on("sessionError", ignore).on("session", (opened) => {
      session = opened.on("error", ignore);
      if ("Deno" in globalThis) destroyLate(opened, transport);
      opened.setLocalWindowSize(CONNECTION_WINDOW_BYTES);
      opened.on("stream", (native: ServerHttp2Stream, _: unknown, _flags: number, raw?: string[]) => {
        const id = native.id!;
        const stream = new Http2Socket(native, raw!, { transport, onBrokenTunnel: () => streams.noteBrokenTunnel(id) });
        if ("Deno" in globalThis) salvageBeforeDestroy(native, stream);
        streams.add(id, stream);
        native.on("close", () => streams.remove(id));
        onStream(stream);
      });
      // Deno leaves the stream under a session open.
      opened.on("close", () => transport.end());
      if (isGoingAway) setImmediate(() => opened.close());
    }).emit("connection", transport);
  }).catch((error) => transport.destroy(error));

  return {
    closed: new Promise<void>((resolve) => void transport.on("left", resolve).on("finish", resolve))
      .then(() => {
        streams.salvage();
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

/** At a client's GOAWAY, Deno frees the session while it is still reading it, and the process may abort. */
function destroyLate(session: ServerHttp2Session, transport: Transport): void {
  const destroy = session.destroy.bind(session);
  session.destroy = (error, code) => {
    transport.deafen();
    setImmediate(() => destroy(error, code));
  };
}

/** After a client's GOAWAY, Deno destroys a stream that both sides have ended, with all that is yet to be read of it. */
function salvageBeforeDestroy(native: ServerHttp2Stream, stream: Http2Socket): void {
  const destroy = native.destroy.bind(native);
  native.destroy = (error) => {
    stream.salvage();
    return destroy(error);
  };
}
