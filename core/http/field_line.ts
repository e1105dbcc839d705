// How the lines of a head or a trailer become fields: strictly for a request, tolerantly for a reply.

import { badRequest, type Fault, ProxyError } from "../errors.ts";

/** A header field as it was sent, one character for each byte. */
export type Field = readonly [name: string, value: string];

/** The fields of a head or a trailer. */
export interface Section {
  fields: Field[];
  /** Set if something had to be mended or dropped: the sender may then disagree with us on where the message ends. */
  cleaned?: true;
}

export interface Manner {
  readonly isTolerant: boolean;
  malformed(problem: string, fault?: Fault): ProxyError;
  /** Gives the function that adds one line to `section`. */
  fieldReader(section: Section): (line: string) => void;
}

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const FIELD_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

export function malformedRequest(problem: string): ProxyError {
  return badRequest(`the request ${problem}`);
}

export function badResponse(problem: string, fault?: Fault): ProxyError {
  return new ProxyError("http_protocol_error", `the reply ${problem}`, { fault });
}

/** Whatever two parsers might read differently is refused: that difference is how requests are smuggled. */
export const STRICT: Manner = {
  isTolerant: false,
  malformed: malformedRequest,
  fieldReader: (section) => (line) => {
    if (isBlank(line, 0)) throw malformedRequest("has a folded header line");
    const colon = line.indexOf(":");
    section.fields.push(checkedField(line.slice(0, Math.max(colon, 0)), trimBlanks(line.slice(colon + 1))));
  },
};

/** What curl and browsers read is mended as RFC 9112 §5 and RFC 9110 §5.5 allow, and a line that is no field is dropped. */
export const TOLERANT: Manner = {
  isTolerant: true,
  malformed: badResponse,
  fieldReader(section) {
    const { fields } = section;
    let lastWasKept = false;
    return (line) => {
      const text = withoutLineBreakers(line);
      if (isBlank(line, 0)) {
        section.cleaned = true;
        const more = trimBlanks(text);
        if (!lastWasKept || !more) return;
        const [name, value] = fields.pop()!;
        return void fields.push([name, value ? `${value} ${more}` : more]);
      }
      const colon = line.indexOf(":");
      const name = trimBlanks(line.slice(0, Math.max(colon, 0)));
      lastWasKept = TOKEN.test(name);
      if (lastWasKept) fields.push([name, trimBlanks(text.slice(colon + 1))]);
      if (!lastWasKept || name.length !== colon || text !== line) section.cleaned = true;
    };
  },
};

/** A field that is fit to be sent in a request. */
export function checkedField(name: string, value: string): Field {
  if (!TOKEN.test(name)) throw malformedRequest("has a header line without a valid name before its colon");
  if (!FIELD_VALUE.test(value)) throw malformedRequest("has a control character in a header value");
  return [name, value];
}

export function withoutLineBreakers(text: string): string {
  return text.replace(/[\0\r]/g, " ");
}

/** Not a regular expression, which would take quadratic time over a long run of blanks. */
function trimBlanks(text: string): string {
  let start = 0;
  let end = text.length;
  while (isBlank(text, start)) start++;
  while (end > start && isBlank(text, end - 1)) end--;
  return text.slice(start, end);
}

function isBlank(line: string, index: number): boolean {
  return line[index] === " " || line[index] === "\t";
}
