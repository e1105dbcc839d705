import { usageError } from "../errors.ts";
import type { Login } from "../http/basic.ts";
import { authority, parseTarget, type Target } from "../policy/target.ts";
import { fromBytes, utf8 } from "../text.ts";

/** Another proxy. */
export interface Upstream {
  readonly protocol: "http" | "https" | "socks5" | "socks4" | "socks4a" | "direct";
  readonly target: Target;
  readonly login?: Login;
  /** Its URL without the login: the only form that is ever shown. */
  readonly label: string;
}

/** In a list of upstreams, it stands for none. */
export const DIRECT: Upstream = { protocol: "direct", target: { host: "", port: 0 }, label: "direct://" };

const SCHEMES: Record<string, [Upstream["protocol"], defaultPort: number]> = {
  http: ["http", 80],
  https: ["https", 443],
  socks: ["socks5", 1080],
  socks5: ["socks5", 1080],
  socks5h: ["socks5", 1080],
  socks4: ["socks4", 1080],
  socks4a: ["socks4a", 1080],
};

export function speaksHttp({ protocol }: Upstream): boolean {
  return protocol === "http" || protocol === "https";
}

/** SOCKS4 has no room for a name, so that is looked up here. Every other kind of proxy looks names up itself. */
export function takesNames({ protocol }: Upstream): boolean {
  return protocol !== "socks4" && protocol !== "direct";
}

export function parseListedUpstream(text: string): Upstream {
  return /^direct:\/\/$/i.test(text.trim()) ? DIRECT : parseUpstream(text);
}

/**
 * Reads `[scheme://][user[:password]@]host[:port]`. People paste passwords unescaped, so the login ends at the last
 * `@` and a `%` that begins no escape stands for itself. The errors repeat nothing of the text.
 */
export function parseUpstream(text: string): Upstream {
  const [, written = "http", userinfo, hostPort] = /^(?:([a-z][a-z\d+.-]*):\/\/)?(?:(.*)@)?(.*?)\/?$/is.exec(
    text.trim(),
  )!;
  const scheme = written.toLowerCase();
  if (!Object.hasOwn(SCHEMES, scheme)) {
    throw usageError("a proxy's URL must begin with http://, https://, socks5://, socks4:// or socks4a://");
  }
  const [protocol, defaultPort] = SCHEMES[scheme];
  let target: Target;
  try {
    target = parseTarget(hostPort, defaultPort);
  } catch {
    throw usageError("a proxy's URL must be like http://user:password@host:port, without a path");
  }
  const login = userinfo ? parseLogin(userinfo) : undefined;
  if (login && protocol === "socks5" && Math.max(login.name.length, login.secret.length) > 255) {
    throw usageError("a SOCKS5 name or password may have 255 bytes at most");
  }
  if (login && protocol.startsWith("socks4") && (login.secret || login.name.includes("\0"))) {
    throw usageError("SOCKS4 takes a user's name without NUL, and no password; for a password, use socks5://");
  }
  return { protocol, target, login, label: `${scheme}://${authority(target)}` };
}

function parseLogin(userinfo: string): Login {
  const [name, ...secret] = userinfo.split(":").map((part) =>
    fromBytes(utf8(part)).replace(/%([\da-f]{2})/gi, (_, hex) => String.fromCharCode(parseInt(hex, 16)))
  );
  return { name, secret: secret.join(":") };
}
