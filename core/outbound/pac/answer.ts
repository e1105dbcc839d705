import { authority, parseTarget, type Target } from "../../policy/target.ts";
import { quote } from "../../text.ts";
import { DIRECT, type Upstream } from "../upstream.ts";

const MAX_ENTRIES = 16;

/** As in browsers, "SOCKS" is version 4. */
const KINDS = new Map<string, [Upstream["protocol"], defaultPort: number]>([
  ["PROXY", ["http", 80]],
  ["HTTP", ["http", 80]],
  ["HTTPS", ["https", 443]],
  ["SOCKS", ["socks4", 1080]],
  ["SOCKS4", ["socks4", 1080]],
  ["SOCKS5", ["socks5", 1080]],
]);

/** The URL that a script is asked about. Of a tunnel, only the host and port are known. */
export function urlFor(target: Target, path: string | undefined): string {
  const [scheme, usualPort] = path !== undefined || target.port === 80 ? ["http", /:80$/] : ["https", /:443$/];
  return `${scheme}://${authority(target).replace(usualPort, "")}${path?.startsWith("/") ? "" : "/"}${path ?? ""}`;
}

/**
 * Reads an answer like "PROXY a.example:3128; DIRECT". An entry that is not understood fails it all, as leaving that
 * out could send the request direct.
 */
export function parseAnswer(answer: string): Upstream[] {
  const entries = answer.split(";").map((entry) => entry.trim()).filter(Boolean);
  if (entries.length === 0) throw new Error("its answer is empty");
  const upstreams = [...new Set(entries)].slice(0, MAX_ENTRIES).map(parseEntry);
  return upstreams.every((upstream) => upstream === DIRECT) ? [] : upstreams;
}

function parseEntry(entry: string): Upstream {
  if (entry.toUpperCase() === "DIRECT") return DIRECT;
  try {
    const [, kind, hostPort] = /^(\w+)\s+(\S+)$/.exec(entry)!;
    const [protocol, defaultPort] = KINDS.get(kind.toUpperCase())!;
    const target = parseTarget(hostPort, defaultPort);
    return { protocol, target, label: `${protocol}://${authority(target)}` };
  } catch {
    throw new Error(`it answered ${quote(entry)}, which is not like "PROXY host:port" or "DIRECT"`);
  }
}
