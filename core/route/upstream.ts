import { usageError } from "../errors.ts";
import type { Login } from "../http/basic.ts";
import { authority, parseTarget, type Target } from "../policy/target.ts";
import { fromBytes, utf8 } from "../text.ts";

/** Another proxy. */
export interface Upstream {
  readonly protocol: "http" | "https" | "socks5";
  readonly target: Target;
  readonly login?: Login;
  /** Its URL without the login: the only form that is ever shown. */
  readonly label: string;
}

const DEFAULT_PORTS: Record<string, number | undefined> = { http: 80, https: 443, socks5: 1080, socks5h: 1080 };

/**
 * Reads `[scheme://][user[:password]@]host[:port]`. People paste passwords unescaped, so the login ends at the last
 * `@` and a `%` that begins no escape stands for itself. The errors repeat nothing of the text.
 */
export function parseUpstream(text: string): Upstream {
  const [, written = "http", userinfo, hostPort] = /^(?:([a-z][a-z\d+.-]*):\/\/)?(?:(.*)@)?(.*?)\/?$/is.exec(
    text.trim(),
  )!;
  const scheme = written.toLowerCase();
  if (!Object.hasOwn(DEFAULT_PORTS, scheme)) {
    throw usageError("a proxy's URL must begin with http://, https://, socks5:// or socks5h://");
  }
  let target: Target;
  try {
    target = parseTarget(hostPort, DEFAULT_PORTS[scheme]);
  } catch {
    throw usageError("a proxy's URL must be like http://user:password@host:port, without a path");
  }
  const protocol = scheme === "http" || scheme === "https" ? scheme : "socks5";
  const login = userinfo ? parseLogin(userinfo) : undefined;
  if (login && protocol === "socks5" && Math.max(login.name.length, login.secret.length) > 255) {
    throw usageError("a SOCKS5 name or password may have 255 bytes at most");
  }
  return { protocol, target, login, label: `${scheme}://${authority(target)}` };
}

function parseLogin(userinfo: string): Login {
  const [name, ...secret] = userinfo.split(":").map((part) =>
    fromBytes(utf8(part)).replace(/%([\da-f]{2})/gi, (_, hex) => String.fromCharCode(parseInt(hex, 16)))
  );
  return { name, secret: secret.join(":") };
}
