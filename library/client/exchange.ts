// One request of undici's `fetch`, over the core's HTTP/1. undici's own connections keep time limits of their own, take a
// reset for the end of a body, and read variables, which Deno may not allow.

import { Buffer } from "node:buffer";
import undici, { type Dispatcher } from "undici/index.js";
import { ProxyError } from "../../core/errors.ts";
import { Body, bodyWriter } from "../../core/http/body.ts";
import { checkedField, type Field, TOLERANT } from "../../core/http/field_line.ts";
import { responseFraming } from "../../core/http/framing.ts";
import { fieldList, fieldValue, formatHead, type ResponseHead } from "../../core/http/head.ts";
import { readResponse, staysOpen } from "../../core/http/response.ts";
import type { Channel } from "../../core/io/channel.ts";
import { concat } from "../../core/text.ts";
import type { Line, Pool } from "./pool.ts";

const { errors } = undici;
/** How long a connection is kept. If the server names a time, it is closed a margin before that. */
const KEEP_MS = { usual: 4000, margin: 2000, most: 600_000 };
const OF_THE_CONNECTION = ["transfer-encoding", "keep-alive", "upgrade", "expect"];
/** A write has failed, and not the source of the body. */
const NOT_TAKEN = Symbol("not taken");

export interface Asked {
  origin: string;
  method: string;
  path: string;
  headers: Record<string, string>;
  body: AsyncIterable<Uint8Array> | null;
  /** Tells the body's source that no more of it is wanted. */
  cancelBody?(reason: unknown): void;
}

/** Tells `handler` how it goes, and never rejects. */
export async function exchange(pool: Pool, asked: Asked, handler: Dispatcher.DispatchHandler): Promise<void> {
  let stopped: { reason: unknown } | undefined;
  let dialling: AbortController | undefined;
  let line: Line | undefined;
  let resume = (): void => {};
  const stop = (reason?: unknown): void => {
    stopped ??= { reason };
    dialling?.abort(reason);
    line?.channel.close();
    resume();
  };
  try {
    handler.onConnect!(stop);
    const fields = fieldsOf(asked);
    if (stopped) throw stopped;
    line = pool.takeIdle(asked.origin) ?? await pool.dial(asked.origin, (dialling = new AbortController()).signal);
    dialling?.signal.throwIfAborted();
    const { channel } = line;
    let isSent = false;
    // If the server stops listening, it may have answered already.
    send(channel, asked, fields).then(() => isSent = true, (error) => error === NOT_TAKEN || stop(error));

    const head = await readResponse(channel);
    if (head.status === 101) throw new errors.SocketError("bad upgrade");
    const { framing, isCertain } = responseFraming(head, asked.method);
    const body = new Body(channel, framing, TOLERANT);
    const raw: Buffer[] = [];
    for (const [name, value] of head.fields) raw.push(Buffer.from(name, "latin1"), Buffer.from(value, "latin1"));
    handler.onHeaders!(head.status, raw, () => resume(), head.reason);
    for (let read; !(read = await body.read()).done && !stopped;) {
      // The last byte frees the connection, whether or not the caller reads.
      const isFull = !handler.onData!(read.value as Buffer) && !body.isRead;
      if (isFull && !stopped) await new Promise<void>((wake) => resume = wake);
    }
    if (stopped) throw stopped;
    const isClean = isSent && isCertain && !head.cleaned && !body.trailer.cleaned;
    pool.keep(
      line,
      isClean && staysOpen(head) && !fieldList(fields, "connection").includes("close") ? keepMs(head) : 0,
    );
    line = dialling = undefined;
    handler.onComplete!([]);
  } catch (error) {
    const isOpen = line !== undefined;
    line?.channel.close();
    handler.onError!((stopped ? stopped.reason : isOpen ? inUndiciTerms(error) : error) as Error);
  }
  asked.cancelBody?.(stopped?.reason);
}

function fieldsOf({ origin, headers }: Asked): Field[] {
  const given = Object.entries(headers);
  const unfit = given.find(([name]) => OF_THE_CONNECTION.includes(name.toLowerCase()));
  if (unfit) throw new errors.InvalidArgumentError(`invalid ${unfit[0].toLowerCase()} header`);
  try {
    for (const [name, value] of given) checkedField(name, value);
  } catch {
    throw new errors.InvalidArgumentError("invalid header");
  }
  const kept: Field[] = fieldValue(given, "connection") ? [] : [["connection", "keep-alive"]];
  return [["host", origin.slice(origin.indexOf("//") + 2)], ...kept, ...given];
}

/** The head waits for the first of the body, so that an empty stream goes with a length. */
async function send(channel: Channel, { method, path, body }: Asked, fields: Field[]): Promise<void> {
  const stated = fieldValue(fields, "content-length");
  const headWith = (...more: Field[]): Uint8Array =>
    formatHead(`${method} ${path} HTTP/1.1`, stated === undefined ? [...fields, ...more] : fields);
  const write = (bytes: Uint8Array): Promise<void> => channel.write(bytes).catch(() => Promise.reject(NOT_TAKEN));
  let sent = 0;
  const writer = bodyWriter({
    write: (bytes) => write(sent === 0 ? concat([headWith(["transfer-encoding", "chunked"]), bytes]) : bytes),
  }, stated === undefined ? "chunked" : 0);
  for await (const chunk of body ?? []) {
    const bytes = typeof chunk === "string" ? Buffer.from(chunk) : chunk;
    if (!ArrayBuffer.isView(bytes)) throw new TypeError("a body's stream must give bytes");
    if (sent + bytes.byteLength > Number(stated)) throw new errors.RequestContentLengthMismatchError();
    if (bytes.byteLength > 0) await writer.write(new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.byteLength));
    sent += bytes.byteLength;
  }
  if (stated !== undefined && sent !== Number(stated)) throw new errors.RequestContentLengthMismatchError();
  await (sent > 0 ? writer.end([]) : write(body ? headWith(["content-length", "0"]) : headWith()));
}

function keepMs({ fields }: ResponseHead): number {
  const [, seconds] = /\btimeout=(\d+)/.exec(fieldValue(fields, "keep-alive") ?? "") ?? [];
  return seconds ? Math.min(Number(seconds) * 1000 - KEEP_MS.margin, KEEP_MS.most) : KEEP_MS.usual;
}

/** Libraries choose by these codes whether to try again. */
function inUndiciTerms(error: unknown): Error {
  if (!(error instanceof ProxyError)) return error as Error;
  if (error.code === "connection_terminated" && error.cause) return error.cause as Error;
  if (error.code !== "http_protocol_error" || error.fault === "cut short") {
    return new errors.SocketError("other side closed");
  }
  return error.fault === "too large" ? new errors.HeadersOverflowError() : new errors.HTTPParserError(error.message);
}
