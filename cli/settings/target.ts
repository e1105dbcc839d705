import { messageOf, usageError } from "../../core/errors.ts";
import { parseTarget, type Target } from "../../core/policy/target.ts";
import { quote } from "../../core/text.ts";

/** Reads `HOST:PORT`, `HOST PORT` as ssh's `%h %p` gives it, or a URL. */
export function targetOf(words: string[], usage: string): Target {
  if (words.length < 1 || words.length > 2) throw usageError(`usage: ${usage}`);
  const [host, port] = words;
  const url = /^http(s?):\/\/([^/?#]*)/i.exec(host);
  try {
    if (port !== undefined) return parseTarget(/^[^[]*:/.test(host) ? `[${host}]:${port}` : `${host}:${port}`);
    return url ? parseTarget(url[2], url[1] ? 443 : 80) : parseTarget(host);
  } catch (error) {
    throw usageError(`${quote(words.join(" "))}: ${messageOf(error)}`);
  }
}
