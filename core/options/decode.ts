import { usageError } from "../errors.ts";
import { count, encodingOf, NOT_TEXT } from "../text.ts";

/** Reads a text file as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeFile(name: string, bytes: Uint8Array): string {
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, "\n").replace(/^\ufeff+/gm, "");
  // A code page cannot be told from another, so it is not guessed. In a comment it does no harm.
  const fault = /[\0\ufffd]/.test(text) && /\0|^(?:[^#\n]|(?<=\S)#)*?\ufffd/m.exec(text);
  if (fault) throw usageError([{ place: `${name}:${count(text.slice(0, fault.index), /\n/g) + 1}` }, `: ${NOT_TEXT}`]);
  return text;
}
