import { allocate } from "./bytes.ts";

const encoder = new TextEncoder();
const strictUtf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
/** Each argument of a call takes room on the stack. */
const MAX_ARGUMENTS = 8192;

export const NOT_TEXT = "this is not UTF-8 or UTF-16 text; save the file as UTF-8";

export function utf8(text: string): Uint8Array {
  return encoder.encode(text);
}

/** One character for each byte, which is how HTTP heads are held: nothing is lost when they are passed on. */
export function fromBytes(bytes: Uint8Array): string {
  if (bytes.length <= MAX_ARGUMENTS) return String.fromCharCode.apply(null, bytes as unknown as number[]);
  return fromBytes(bytes.subarray(0, MAX_ARGUMENTS)) + fromBytes(bytes.subarray(MAX_ARGUMENTS));
}

/** The inverse of `fromBytes`. */
export function toBytes(text: string): Uint8Array {
  const bytes = allocate(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return bytes;
}

/** Reads a byte string as UTF-8. What is not valid UTF-8 stays as it is, which is Latin-1. */
export function decodeUtf8(byteString: string): string {
  if (!/[\x80-\xff]/.test(byteString)) return byteString;
  try {
    return strictUtf8.decode(toBytes(byteString));
  } catch {
    return byteString;
  }
}

export function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff && second === 0xfe || first > 0 && second === 0) return "utf-16le";
  if (first === 0xfe && second === 0xff || first === 0 && second > 0) return "utf-16be";
  return "utf-8";
}

/** For someone else's script, where a code page can only spoil a comment or a message. */
export function decodeAnyText(bytes: Uint8Array): string {
  return new TextDecoder(encodingOf(bytes)).decode(bytes);
}

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  const whole = allocate(parts.reduce((sum, part) => sum + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}

/** Escapes what could act on a terminal or split a log line: controls, line separators and direction marks. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu,
    (found) => found.split("").map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`).join(""),
  );
}

/** `pattern` must be global. */
export function count(text: string, pattern: RegExp): number {
  let found = 0;
  while (pattern.test(text)) found++;
  return found;
}

export function counted(number: number, noun: string): string {
  return `${number} ${noun}${number === 1 ? "" : "s"}`;
}

export function shorten(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length)}...` : text;
}

/** Someone else's text, fit to stand in a message. What looks like a URL's login is left out. */
export function quote(text: string): string {
  return `"${printable(shorten(text.replace(/^((?:\w+:\/\/)?).*@/s, "$1***@"), 100))}"`;
}

/** The candidate that `word` is most likely a slip for, if one is close. */
export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  const bare = (text: string): string => text.toLowerCase().replace(/[-_]/g, "");
  let best: string | undefined;
  let bestDistance = Math.max(1, Math.min(3, Math.floor(word.length / 3))) + 1;
  for (const candidate of candidates) {
    const distance = editDistance(bare(word), bare(candidate));
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  return best;
}

/** Insertions, deletions, changes and swaps of neighbours, one each. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const row = rows[i] = [i];
    for (let j = 1; j <= b.length; j++) {
      row[j] = Math.min(rows[i - 1][j] + 1, row[j - 1] + 1, rows[i - 1][j - 1] + Number(a[i - 1] !== b[j - 1]));
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]) {
        row[j] = Math.min(row[j], rows[i - 2][j - 2] + 1);
      }
    }
  }
  return rows[a.length][b.length];
}
