import { usageError } from "../errors.ts";

/** Reads a text file as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeFile(name: string, bytes: Uint8Array): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, "\n").replace(/^\ufeff+/gm, "");
  // A code page cannot be told from another, so it is not guessed. In a comment it does no harm.
  if (/[\0\ufffd]/.test(text)) {
    const line = text.split("\n").findIndex((line) => /[\0\ufffd]/.test(line.replace(/(?:^|\s)#[^\0]*/, "")));
    if (line >= 0) throw usageError(`${name}:${line + 1}: this is not UTF-8 or UTF-16 text; save the file as UTF-8`);
  }
  return text;
}

export function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff && second === 0xfe || first > 0 && second === 0) return "utf-16le";
  if (first === 0xfe && second === 0xff || first === 0 && second > 0) return "utf-16be";
  return "utf-8";
}
