import { badResponse, type Field, malformedRequest } from "./field_line.ts";
import { fieldList, fieldValue, type RequestHead, type ResponseHead } from "./head.ts";

/** Where a body ends (RFC 9112 §6.3): after so many bytes, at its last chunk, or when the connection does. */
export type Framing = number | "chunked" | "close";

export interface ResponseFraming {
  readonly framing: Framing;
  /** Transfer codings that the content still has once its chunks are undone. */
  readonly codings: readonly string[];
  /** False if another reader might find the end elsewhere. */
  readonly isCertain: boolean;
}

/** Any other name, such as "identity" or "8bit", changes no byte, and browsers pass over it. */
const COMPRESSION = /^(?:(?:x-)?(?:gzip|compress)|deflate|br|zstd)$/;

/** Whatever two parsers might read differently is refused: that difference is how requests are smuggled. */
export function requestFraming({ version, fields }: RequestHead): Framing {
  const coding = fieldValue(fields, "transfer-encoding");
  const length = fieldValue(fields, "content-length");
  if (coding === undefined) return length === undefined ? 0 : contentLength(length.split(/, ?/), malformedRequest);
  if (length !== undefined) throw malformedRequest("has both Content-Length and Transfer-Encoding");
  if (version === "1.0") throw malformedRequest("has Transfer-Encoding, which HTTP/1.0 lacks");
  if (coding.toLowerCase() !== "chunked") throw malformedRequest('has a Transfer-Encoding other than "chunked"');
  return "chunked";
}

/** A reply is framed anew, so it is enough to read it as curl does. */
export function responseFraming({ version, status, fields }: ResponseHead, method: string): ResponseFraming {
  const named = fieldList(fields, "transfer-encoding");
  const lengths = fieldList(fields, "content-length").map((length) => length.replace(/^0+(?=\d)/, ""));
  if (method === "HEAD" || status === 204 || status === 304) {
    return { framing: 0, codings: [], isCertain: status !== 204 || named.length + Number(lengths[0] ?? 0) === 0 };
  }
  const codings = named.filter((name) => COMPRESSION.test(name));
  if (named.includes("chunked")) {
    if (named.lastIndexOf(codings.at(-1)!) > named.indexOf("chunked")) throw badResponse("is coded after its chunking");
    const isCertain = version === "1.1" && lengths.length === 0 && named.length === codings.length + 1;
    return { framing: "chunked", codings, isCertain };
  }
  if (codings.length > 0 || lengths.length === 0) return { framing: "close", codings, isCertain: false };
  return { framing: contentLength(lengths, badResponse), codings, isCertain: named.length === 0 };
}

function contentLength([first, ...others]: string[], malformed: typeof badResponse): number {
  if (others.some((other) => other !== first)) throw malformed("has two different Content-Length values");
  if (!/^\d{1,15}$/.test(first)) throw malformed("has a Content-Length that is not a number");
  return Number(first);
}

/** The field that declares `framing`. A message without a body keeps the length it came with, as a HEAD reply must. */
export function framingFields(framing: Framing, received: readonly Field[], codings: readonly string[] = []): Field[] {
  if (framing === "chunked") return [["Transfer-Encoding", [...codings, "chunked"].join(", ")]];
  if (framing === "close") return [];
  const length = framing === 0 ? /^\d+/.exec(fieldValue(received, "content-length") ?? "")?.[0] : String(framing);
  return length === undefined ? [] : [["Content-Length", length]];
}
