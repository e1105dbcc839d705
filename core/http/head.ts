import { badRequest, ProxyError } from "../errors.ts";
import type { Parser } from "../io/parser.ts";
import { fromBytes, toBytes } from "../text.ts";

export const MAX_HEAD_BYTES = 32 * 1024;
export const MAX_FIELDS = 100;

/** A header field as it was sent, one character for each byte. */
export type Field = readonly [name: string, value: string];
export type Version = "1.0" | "1.1";

export interface RequestHead {
  method: string;
  target: string;
  version: Version;
  fields: Field[];
}

export interface ResponseHead {
  version: Version;
  status: number;
  reason: string;
  fields: Field[];
}

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const FIELD_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;
const REQUEST_LINE = /^([\w!#$%&'*+.^`|~-]{1,32}) ([\x21-\x7e\x80-\xff]+) HTTP\/1\.(\d)$/;
const STATUS_LINE = /^HTTP\/1\.(\d) ([1-5]\d\d)(?: ([\t\x20-\x7e\x80-\xff]*))?$/;

/** What differs between the heads of requests and responses. */
interface Kind<Head> {
  firstCharacter: RegExp;
  startLine(line: string): Head;
  malformed(problem: string): ProxyError;
  tooLarge(problem: string): ProxyError;
}

export function malformedRequest(problem: string): ProxyError {
  return badRequest(`the request ${problem}`);
}

const REQUEST: Kind<RequestHead> = {
  firstCharacter: /^[\w!#$%&'*+.^`|~\r-]/,
  startLine(line) {
    const match = REQUEST_LINE.exec(line);
    if (!match) throw badRequest('the request line is not like "CONNECT host:port HTTP/1.1"');
    return { method: match[1], target: match[2], version: match[3] === "0" ? "1.0" : "1.1", fields: [] };
  },
  malformed: malformedRequest,
  tooLarge: (problem) => new ProxyError("http_request_error", `the request ${problem}`, { status: 431 }),
};

export function badResponse(problem: string): ProxyError {
  return new ProxyError("http_protocol_error", `the reply ${problem}`);
}

const RESPONSE: Kind<ResponseHead> = {
  firstCharacter: /^[H\r]/,
  startLine(line) {
    const match = STATUS_LINE.exec(line);
    if (!match) throw badResponse("is not HTTP/1");
    return { version: match[1] === "0" ? "1.0" : "1.1", status: Number(match[2]), reason: match[3] ?? "", fields: [] };
  },
  malformed: badResponse,
  tooLarge: badResponse,
};

export function requestParser(): Parser<RequestHead> {
  return headParser(REQUEST);
}

export function responseParser(): Parser<ResponseHead> {
  return headParser(RESPONSE);
}

/** A line ends with CRLF or a bare LF (draft §3.1). Empty lines before the first are skipped (RFC 9112 §2.2). */
function headParser<Head extends { fields: Field[] }>(kind: Kind<Head>): Parser<Head> {
  let head: Head | undefined;
  let partialLine = "";
  let room = MAX_HEAD_BYTES;
  return (chunk) => {
    const limit = Math.min(chunk.length, room);
    room -= limit;
    for (let start = 0; start < limit;) {
      let end = start;
      while (end < limit && chunk[end] !== 0x0a) end++;
      const text = fromBytes(chunk.subarray(start, end));
      if (!head && !partialLine && text && !kind.firstCharacter.test(text)) {
        throw kind.malformed(chunk[start] === 0x16 ? "is a TLS hello, but plain HTTP was expected" : "is not HTTP/1");
      }
      partialLine += text;
      if (end === limit) break;
      const line = partialLine.endsWith("\r") ? partialLine.slice(0, -1) : partialLine;
      partialLine = "";
      start = end + 1;
      if (!head) head = line ? kind.startLine(line) : undefined;
      else if (!line) return { value: head, rest: chunk.subarray(start) };
      else if (head.fields.length === MAX_FIELDS) throw kind.tooLarge(`has more than ${MAX_FIELDS} header fields`);
      else head.fields.push(parseField(line, kind.malformed));
    }
    if (room === 0) throw kind.tooLarge(`has a head of more than ${MAX_HEAD_BYTES} bytes`);
    return undefined;
  };
}

export function parseField(line: string, malformed: (problem: string) => ProxyError): Field {
  if (isBlank(line, 0)) throw malformed("has a folded header line");
  const colon = line.indexOf(":");
  const name = line.slice(0, Math.max(colon, 0));
  if (!TOKEN.test(name)) throw malformed("has a header line without a valid name before its colon");
  let start = colon + 1;
  let end = line.length;
  while (isBlank(line, start)) start++;
  while (end > start && isBlank(line, end - 1)) end--;
  const value = line.slice(start, end);
  if (!FIELD_VALUE.test(value)) throw malformed("has a control character in a header value");
  return [name, value];
}

function isBlank(line: string, index: number): boolean {
  return line[index] === " " || line[index] === "\t";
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
  return toBytes(`${startLine}\r\n${fields.map(([name, value]) => `${name}: ${value}\r\n`).join("")}\r\n`);
}
