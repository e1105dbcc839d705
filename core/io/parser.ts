import { concat } from "../text.ts";

export interface Parsed<T> {
  value: T;
  /** The bytes of the last chunk that follow the message. */
  rest: Uint8Array;
}

/** Takes one message in chunks of any size. Returns `undefined` while it needs more; throws a `ProxyError`. */
export type Parser<T> = (chunk: Uint8Array) => Parsed<T> | undefined;

/** A binary format, written as a generator that yields how many bytes it needs next and is given them. */
export type Grammar<T> = Generator<number, T, Uint8Array>;

export function parserFor<T>(grammar: Grammar<T>): Parser<T> {
  let step = grammar.next();
  let parts: Uint8Array[] = [];
  let gathered = 0;
  return (chunk) => {
    let offset = 0;
    while (!step.done) {
      const part = chunk.subarray(offset, offset + step.value - gathered);
      offset += part.length;
      gathered += part.length;
      parts.push(part);
      if (gathered < step.value) return undefined;
      step = grammar.next(parts.length === 1 ? part : concat(parts));
      parts = [];
      gathered = 0;
    }
    return { value: step.value, rest: chunk.subarray(offset) };
  };
}

/** The big-endian number in `bytes`. */
export function uint(bytes: Uint8Array): number {
  return bytes.reduce((value, byte) => value * 256 + byte, 0);
}

/** Reads up to CRLF and returns what stands before it. A longer line, a lone CR or an unwanted lone LF gives `undefined`. */
export function* line(maxLength: number, onLoneLf?: () => void): Grammar<string | undefined> {
  let text = "";
  while (text.length <= maxLength) {
    const [byte] = yield 1;
    if (byte === 0x0d) return (yield 1)[0] === 0x0a ? text : undefined;
    if (byte === 0x0a) {
      onLoneLf?.();
      return onLoneLf && text;
    }
    text += String.fromCharCode(byte);
  }
  return undefined;
}

/** The next byte, which is left to be read again. */
export const peek: Parser<number> = (chunk) => chunk.length > 0 ? { value: chunk[0], rest: chunk } : undefined;
