import type { ProxyError } from "../errors.ts";
import type { Channel, Read } from "../io/channel.ts";
import { type Grammar, parserFor, strictLine } from "../io/parser.ts";
import type { Sink, Source } from "../io/pump.ts";
import { concat, toBytes } from "../text.ts";
import {
  badResponse,
  type Field,
  fieldValue,
  formatHead,
  malformedRequest,
  MAX_FIELDS,
  MAX_HEAD_BYTES,
  parseField,
  type RequestHead,
  type ResponseHead,
} from "./head.ts";

const MAX_CHUNK_LINE = 1024;
/** One read can hold thousands of tiny chunks. After so many, other connections get a turn. */
const CHUNKS_PER_TURN = 256;
const CRLF = toBytes("\r\n");
const END: Read = { done: true };

/** Where a body ends (RFC 9112 §6.3): after so many bytes, at its last chunk, or when the connection does. */
export type Framing = number | "chunked" | "close";

type Malformed = (problem: string) => ProxyError;

export function requestFraming(head: RequestHead): Framing {
  return declaredFraming(head, malformedRequest) ?? 0;
}

export function responseFraming(head: ResponseHead, method: string): Framing {
  if (method === "HEAD" || head.status === 204 || head.status === 304) return 0;
  return declaredFraming(head, badResponse) ?? "close";
}

/** Whatever two parsers might read differently is refused: that difference is how requests are smuggled. */
function declaredFraming({ version, fields }: RequestHead | ResponseHead, malformed: Malformed): Framing | undefined {
  const coding = fieldValue(fields, "transfer-encoding");
  const length = fieldValue(fields, "content-length");
  if (coding !== undefined) {
    if (length !== undefined) throw malformed("has both Content-Length and Transfer-Encoding");
    if (version === "1.0") throw malformed("has Transfer-Encoding, which HTTP/1.0 lacks");
    if (coding.toLowerCase() !== "chunked") throw malformed('has a Transfer-Encoding other than "chunked"');
    return "chunked";
  }
  if (length === undefined) return undefined;
  const [first, ...others] = length.split(/, ?/);
  if (others.some((other) => other !== first)) throw malformed("has two different Content-Length values");
  if (!/^\d{1,15}$/.test(first)) throw malformed("has a Content-Length that is not a number");
  return Number(first);
}

/** What stands between two chunks' data: the size of the next, and after the last, the trailer fields. */
function* chunkStart(isFirst: boolean, malformed: Malformed): Grammar<{ size: number; trailers: Field[] }> {
  if (!isFirst && (yield* strictLine(0)) === undefined) throw malformed("has a chunk that is longer than its size");
  const sizeLine = yield* strictLine(MAX_CHUNK_LINE);
  const digits = /^0*([\da-f]{1,13})(?:[ \t]*;[\t\x20-\x7e\x80-\xff]*)?$/i.exec(sizeLine ?? "")?.[1];
  if (!digits) throw malformed("has a bad chunk size");
  const size = parseInt(digits, 16);
  const trailers: Field[] = [];
  for (let room = MAX_HEAD_BYTES; size === 0;) {
    const line = yield* strictLine(room);
    if (line === "") break;
    if (line === undefined || trailers.length === MAX_FIELDS) throw malformed("has a bad or oversized trailer");
    trailers.push(parseField(line, malformed));
    room -= line.length;
  }
  return { size, trailers };
}

/** One message's content, read from a channel. What follows the body stays in the channel. */
export class Body implements Source {
  readonly #channel: Channel;
  readonly #framing: Framing;
  readonly #malformed: Malformed;
  #remaining: number;
  #chunks = 0;
  trailers: Field[] = [];

  constructor(channel: Channel, framing: Framing, malformed: Malformed) {
    this.#channel = channel;
    this.#framing = framing;
    this.#malformed = malformed;
    this.#remaining = framing === "close" ? Infinity : framing === "chunked" ? 0 : framing;
  }

  async read(): Promise<Read> {
    if (this.#remaining === 0 && this.#framing === "chunked") {
      const next = await this.#channel.parse(parserFor(chunkStart(this.#chunks === 0, this.#malformed)));
      if (!next) throw this.#malformed("ended before its body did");
      if (++this.#chunks % CHUNKS_PER_TURN === 0) await this.#channel.sleep(0);
      this.#remaining = next.size;
      this.trailers = next.trailers;
    }
    if (this.#remaining === 0) return END;
    const value = await this.#channel.parse((chunk) => ({
      value: chunk.subarray(0, this.#remaining),
      rest: chunk.subarray(this.#remaining),
    }));
    if (!value && this.#framing === "close") return END;
    if (!value) throw this.#malformed("ended before its body did");
    this.#remaining -= value.length;
    return { done: false, value };
  }
}

/** Chunks are written afresh, so that the next hop never sees framing that we might have read differently. */
export function chunked(sink: Sink): Sink {
  return {
    write: (data) =>
      data.length === 0
        ? Promise.resolve()
        : sink.write(concat([toBytes(`${data.length.toString(16)}\r\n`), data, CRLF])),
  };
}

export function lastChunk(trailers: readonly Field[]): Uint8Array {
  return formatHead("0", trailers);
}
