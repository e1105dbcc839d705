import type { Channel } from "../io/channel.ts";
import { type Grammar, line, parserFor } from "../io/parser.ts";
import type { Sink, Source } from "../io/pump.ts";
import type { Read } from "../network.ts";
import { concat, toBytes } from "../text.ts";
import type { Field, Manner, Section } from "./field_line.ts";
import type { Framing } from "./framing.ts";
import { formatHead, MAX_FIELDS, MAX_HEAD_BYTES } from "./head.ts";

const MAX_CHUNK_LINE = 1024;
/** One read can hold thousands of tiny chunks. After so many, other connections get a turn. */
const CHUNKS_PER_TURN = 256;
const CRLF = toBytes("\r\n");
const END: Read = { done: true };

/** A message's content. Its trailer is known once it has ended. */
export interface Content extends Source {
  readonly trailer: Section;
}

export interface ContentSink extends Sink {
  end(trailers: readonly Field[]): Promise<void>;
}

/** What stands between two chunks' data: the size of the next, and after the last, the trailer fields. */
function* chunkStart(isFirst: boolean, manner: Manner, trailer: Section): Grammar<number> {
  const { isTolerant, malformed } = manner;
  const tolerate = isTolerant ? () => void (trailer.cleaned = true) : undefined;
  if (!isFirst && (yield* line(0, tolerate)) === undefined) throw malformed("has a chunk that is longer than its size");
  const sizeLine = (yield* line(MAX_CHUNK_LINE, tolerate)) ?? "";
  let digits = /^0*([\da-f]{1,13})(?:[ \t]*;[\t\x20-\x7e\x80-\xff]*)?$/i.exec(sizeLine)?.[1];
  if (!digits && tolerate) {
    digits = /^[ \t]*0*([\da-f]{1,13})[ \t]*(?:;|$)/i.exec(sizeLine)?.[1];
    tolerate();
  }
  if (!digits) throw malformed("has a bad chunk size");
  const size = parseInt(digits, 16);
  if (size > 0) return size;

  const addField = manner.fieldReader(trailer);
  for (let room = MAX_HEAD_BYTES, text; (text = yield* line(room, tolerate)) !== ""; room -= text.length) {
    if (text === undefined || trailer.fields.length === MAX_FIELDS) throw malformed("has a bad or oversized trailer");
    addField(text);
  }
  return 0;
}

/** One message's content, read from a channel. What follows the body stays in the channel. */
export class Body implements Content {
  readonly #channel: Channel;
  readonly #manner: Manner;
  #framing: Framing;
  #remaining: number;
  #chunks = 0;
  /** Also counts as cleaned if the framing of a chunk had to be. */
  readonly trailer: Section = { fields: [] };

  constructor(channel: Channel, framing: Framing, manner: Manner) {
    this.#channel = channel;
    this.#framing = framing;
    this.#manner = manner;
    this.#remaining = framing === "close" ? Infinity : framing === "chunked" ? 0 : framing;
  }

  /** Whether all of it has been taken from the channel, so that what follows is the next message. */
  get isRead(): boolean {
    return this.#remaining === 0 && this.#framing !== "chunked";
  }

  async read(): Promise<Read> {
    if (this.#remaining === 0 && this.#framing === "chunked") {
      const size = await this.#channel.parse(parserFor(chunkStart(this.#chunks === 0, this.#manner, this.trailer)));
      if (size === undefined) throw this.#manner.malformed("ended before its body did", "cut short");
      if (++this.#chunks % CHUNKS_PER_TURN === 0) await this.#channel.sleep(0);
      if (size === 0) this.#framing = 0;
      this.#remaining = size;
    }
    if (this.#remaining === 0) return END;
    const value = await this.#channel.parse((chunk) => ({
      value: chunk.subarray(0, this.#remaining),
      rest: chunk.subarray(this.#remaining),
    }));
    if (!value && this.#framing === "close") return END;
    if (!value) throw this.#manner.malformed("ended before its body did", "cut short");
    this.#remaining -= value.length;
    return { done: false, value };
  }
}

/** Chunks are written afresh, so that the next hop never sees framing that we might have read differently. */
export function bodyWriter(sink: Sink, framing: Framing): ContentSink {
  if (framing !== "chunked") return { write: (data) => sink.write(data), end: () => Promise.resolve() };
  return {
    write: (data) =>
      data.length === 0
        ? Promise.resolve()
        : sink.write(concat([toBytes(`${data.length.toString(16)}\r\n`), data, CRLF])),
    end: (trailers) => sink.write(formatHead("0", trailers)),
  };
}
