import { part } from "../bytes.ts";
import { badRequest, ProxyError } from "../errors.ts";
import type { Parser } from "../io/parser.ts";
import { fromBytes, toBytes } from "../text.ts";
import {
  badResponse,
  type Field,
  type Manner,
  type Section,
  STRICT,
  TOLERANT,
  withoutLineBreakers,
} from "./field_line.ts";

export const MAX_HEAD_BYTES = 64 * 1024;
export const MAX_FIELDS = 1000;

export type Version = "1.0" | "1.1";

export interface RequestHead extends Section {
  method: string;
  target: string;
  version: Version;
}

export interface ResponseHead extends Section {
  version: Version;
  status: number;
  reason: string;
}

const REQUEST_LINE = /^([\w!#$%&'*+.^`|~-]{1,32}) ([\x21-\x7e\x80-\xff]+) HTTP\/1\.(\d)$/;
const STATUS_LINE = /^HTTP\/(1\.\d|2|2\.0)([ \t]+)([1-9]\d\d)(?!\d)[ \t]?(.*)$/is;

const TLS_RECORDS: Record<number, string | undefined> = {
  0x15: "is a TLS alert, but plain HTTP was expected",
  0x16: "is a TLS hello, but plain HTTP was expected",
};

/** What differs between the heads of requests and responses. */
interface Kind<Head> extends Manner {
  firstCharacter: RegExp;
  startLine(line: string): Head;
  tooLarge(problem: string): ProxyError;
}

const REQUEST: Kind<RequestHead> = {
  ...STRICT,
  firstCharacter: /^[\w!#$%&'*+.^`|~\r-]/,
  startLine(line) {
    const match = REQUEST_LINE.exec(line);
    if (!match) throw badRequest('the request line is not like "CONNECT host:port HTTP/1.1"');
    return { method: match[1], target: match[2], version: match[3] === "0" ? "1.0" : "1.1", fields: [] };
  },
  tooLarge: requestTooLarge,
};

export function requestTooLarge(problem: string): ProxyError {
  return new ProxyError("http_request_error", `the request ${problem}`, { status: 431 });
}

const RESPONSE: Kind<ResponseHead> = {
  ...TOLERANT,
  firstCharacter: /^[Hh\r]/,
  startLine(line) {
    const [, written, gap, status, reason] = STATUS_LINE.exec(withoutLineBreakers(line)) ?? [];
    if (!status) throw badResponse("is not HTTP/1");
    const head: ResponseHead = {
      version: written === "1.0" ? "1.0" : "1.1",
      status: Number(status),
      reason,
      fields: [],
    };
    if (!line.startsWith("HTTP/1.") || gap !== " " || !line.endsWith(reason)) head.cleaned = true;
    return head;
  },
  tooLarge: (problem) => badResponse(problem, "too large"),
};

export function requestParser(): Parser<RequestHead> {
  return headParser(REQUEST);
}

export function responseParser(): Parser<ResponseHead> {
  return headParser(RESPONSE);
}

/** A line ends with CRLF or a bare LF (draft §3.1). Empty lines before the first are skipped (RFC 9112 §2.2). */
function headParser<Head extends Section>(kind: Kind<Head>): Parser<Head> {
  let head: Head | undefined;
  let addField: (line: string) => void;
  let partialLine = "";
  let room = MAX_HEAD_BYTES;
  return (chunk) => {
    const limit = Math.min(chunk.length, room);
    room -= limit;
    for (let offset = 0; offset < limit;) {
      const text = fromBytes(part(chunk, offset, afterEmptyLine(chunk, offset, limit)));
      for (let start = 0; start < text.length;) {
        const end = text.indexOf("\n", start);
        if (!head && !partialLine && end !== start && !kind.firstCharacter.test(text[start])) {
          throw kind.malformed(TLS_RECORDS[text.charCodeAt(start)] ?? "is not HTTP/1");
        }
        partialLine += text.slice(start, end < 0 ? undefined : end);
        if (end < 0) break;
        const line = partialLine.endsWith("\r") ? partialLine.slice(0, -1) : partialLine;
        partialLine = "";
        start = end + 1;
        if (!head) {
          if (line) addField = kind.fieldReader(head = kind.startLine(line));
        } else if (!line) return { value: head, rest: part(chunk, offset + start, chunk.length) };
        else addField(line);
        if (head && head.fields.length > MAX_FIELDS) throw kind.tooLarge(`has more than ${MAX_FIELDS} header fields`);
      }
      offset += text.length;
    }
    if (room === 0) throw kind.tooLarge(`has a head of more than ${MAX_HEAD_BYTES} bytes`);
    return undefined;
  };
}

/** Where the head probably ends, so that its lines become text in one step and a body behind it does not. */
function afterEmptyLine(bytes: Uint8Array, start: number, limit: number): number {
  for (let at = start, lineStart = start; at < limit; at++) {
    if (bytes[at] !== 0x0a) continue;
    if (at - lineStart <= 1) return at + 1;
    lineStart = at + 1;
  }
  return limit;
}

/** The values of every field called `name` (in lower case), joined as RFC 9110 §5.3 allows. */
export function fieldValue(fields: readonly Field[], name: string): string | undefined {
  let joined: string | undefined;
  for (const field of fields) {
    if (field[0].length !== name.length || field[0].toLowerCase() !== name) continue;
    joined = joined === undefined ? field[1] : `${joined}, ${field[1]}`;
  }
  return joined;
}

/** The members of a list field, in lower case. */
export function fieldList(fields: readonly Field[], name: string): string[] {
  return fieldValue(fields, name)?.toLowerCase().split(/[ \t,]+/).filter(Boolean) ?? [];
}

export function formatHead(startLine: string, fields: readonly Field[]): Uint8Array {
  let text = `${startLine}\r\n`;
  for (const field of fields) text += `${field[0]}: ${field[1]}\r\n`;
  return toBytes(`${text}\r\n`);
}
