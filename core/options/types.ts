import type { ErrorCode } from "../errors.ts";
import type { Credentials } from "../http/basic.ts";

/** One value or several. */
export type Many<T> = T | readonly T[];
/** Milliseconds, or text like `"500ms"`, `"10s"` or `"5m"`. 0 is no limit. */
export type Duration = number | string;

/** A file's content, and the name that messages and records call it by. */
export interface TextFile {
  name: string;
  text: string;
}

/** What `decide` is asked about. */
export interface RequestInfo {
  id: string;
  /** The client's IP address. */
  client: string;
  user?: string;
  method: string;
  host: string;
  port: number;
  headers: Headers;
}

/** Header fields, as `Headers` or by name. */
export type HeaderFields = Headers | Readonly<Record<string, string>>;

/** What `decide` may answer. Nothing at all lets the request go on as configured, and `null` counts as left out. */
export type Decision =
  | { deny: string; status?: number | null | undefined }
  | {
    deny?: null | undefined;
    upstream?: Many<string | URL> | null | undefined;
    localAddress?: string | null | undefined;
    tag?: string | null | undefined;
    /** Sent with the CONNECT to an HTTP upstream. */
    headers?: HeaderFields | null | undefined;
    /** Given that upstream's answer to the CONNECT, also if it is a refusal. */
    onAnswer?: ((answer: { status: number; headers: Headers }) => unknown) | null | undefined;
  }
  | null
  | undefined
  | void;

/** How a request reached the proxy. */
export type Protocol = "http/1.0" | "http/1.1" | "socks5" | "h2" | "client" | "captured";

/** One request, however it ended. Fields that do not apply are left out. */
export interface ProxyRecord {
  /** When the request began, in ISO 8601. */
  time: string;
  id: string;
  /** The client's IP address. */
  client: string;
  user?: string;
  /** Under `run` on Linux, the name of the process that connected. That process chose it. */
  program?: string;
  protocol?: Protocol;
  method?: string;
  host?: string;
  port?: number;
  /** The address that was dialled, on a direct route. */
  address?: string;
  /** The upstream's URL, without its login. */
  upstream?: string;
  /** The status that the client was sent; for SOCKS5, the one that its reply code stands for. */
  status?: number;
  /** An RFC 9209 error type. Any string fits, so that a later release can add one. */
  error?: ErrorCode | string & Record<never, never>;
  /** The error in words, for the operator; for a refusal, with the flag that would allow it. */
  reason?: string;
  rule?: string;
  wouldDeny?: true;
  tag?: string;
  /** Payload bytes from the client. */
  bytesUp: number;
  /** Payload bytes to the client. */
  bytesDown: number;
  /** How long the lookup, the dial and any upstream's handshake took. */
  connectMs?: number;
  durationMs: number;
}

/** Limits on one client: the user, else the address. */
export interface ClientLimits {
  /** Requests open at once. */
  maxPerClient?: number | undefined;
  /** Requests a second. */
  maxRate?: number | undefined;
  /** Bytes a second, or text like `"10MB"`, for both directions together. */
  maxBandwidth?: number | string | undefined;
}

/** One user's own settings. */
export interface UserOptions<File = TextFile> extends ClientLimits {
  password?: string | undefined;
  /** Replaces the global allow list. */
  allow?: Many<string> | undefined;
  /** Adds to the global deny list. */
  deny?: Many<string> | undefined;
  /** With `allow`, these replace the global allow list. */
  allowFile?: Many<File> | undefined;
  denyFile?: Many<File> | undefined;
  upstream?: Many<string | URL> | undefined;
  /** For a user, the same as `maxPerClient`; the lower holds. */
  maxConnections?: number | undefined;
}

/** Each option is its command-line flag in camelCase. `File` is how a file is given. */
export interface ProxyOptions<File = TextFile> extends ClientLimits {
  /** Rules for what may be reached. Left out: any public host. Empty: nothing. */
  allow?: Many<string> | undefined;
  /** Rules for what may not. Deny wins. */
  deny?: Many<string> | undefined;
  allowFile?: Many<File> | undefined;
  denyFile?: Many<File> | undefined;
  /** The ports that an allow rule without ports means. Default: 80, 443 and 563. */
  allowPort?: Many<string | number> | undefined;
  /** Ranges that may be reached though they are not public. */
  allowPrivate?: Many<string> | undefined;
  /** Also allows every port of `localhost`, 127.0.0.0/8 and ::1, but for the proxy's own. */
  allowLoopback?: boolean | undefined;
  /** Ranges that clients may come from. */
  allowClient?: Many<string> | undefined;
  /** Lets through what only the allow list refuses, marked `wouldDeny`. */
  report?: boolean | undefined;
  /** Ports on which a tunnel must begin with a TLS hello for its target. */
  requireTls?: Many<string | number> | undefined;
  /** Has `update()` also reset the open tunnels that the new rules would refuse, or whose login is gone. */
  revokeOnReload?: boolean | undefined;

  /** `"name:password"`. */
  user?: Many<string> | undefined;
  users?: Readonly<Record<string, UserOptions<File>>> | undefined;
  /** After a 407, reads another request from the same connection. */
  authKeepAlive?: boolean | undefined;
  /** Also takes SOCKS5 clients. */
  socks?: boolean | undefined;
  /** Also takes HTTP/2 clients: by ALPN with TLS, and else by prior knowledge. */
  http2?: boolean | undefined;

  /** `http://`, `https://`, `socks5://`, `socks4://` or `socks4a://` proxies, or `direct://`, tried in order. */
  upstream?: Many<string | URL> | undefined;
  /** A PAC script, by its URL or as a file. It chooses the upstreams, and `upstream` stands in until it has loaded. */
  pac?: string | URL | File | undefined;
  /** Rules for what bypasses the upstream. */
  direct?: Many<string> | undefined;
  /** How to log in to HTTP upstreams. Left out, Basic goes with the first request, and its failures are not counted. */
  upstreamAuth?: "auto" | "negotiate" | "ntlm" | "digest" | "basic" | undefined;
  /** `"name:password"`: the login for upstreams whose URL has none. */
  upstreamUser?: string | undefined;
  /** The upstream's name for Kerberos and NTLM. Default: `HTTP/` and its host. */
  upstreamSpn?: string | undefined;
  /** PEM: the certificates that `https://` upstreams are verified with, in place of the runtime's. */
  upstreamCa?: string | File | undefined;
  localAddress?: string | undefined;
  noVia?: boolean | undefined;
  /** `"name=ip,ip"`. */
  resolve?: Many<string> | undefined;
  /** DNS servers, as `"ip"` or `"ip:port"`. */
  dns?: Many<string> | undefined;

  /** PEM. With `tlsKey`, clients reach the proxy over TLS. */
  tlsCert?: string | File | undefined;
  tlsKey?: string | File | undefined;
  /** PEM. Clients need a certificate from this CA; its common name is the user. */
  tlsClientCa?: string | File | undefined;

  headTimeout?: Duration | undefined;
  connectTimeout?: Duration | undefined;
  idleTimeout?: Duration | undefined;
  halfCloseTimeout?: Duration | undefined;
  /** How long `close()` lets tunnels finish. Default: 30 s. Here, 0 is no wait. */
  grace?: Duration | undefined;
  /** Client connections open at once, counted from accept. Default: 10000. */
  maxConnections?: number | undefined;
  /** Balancers that begin each connection with a PROXY header. */
  proxyProtocol?: Many<string> | undefined;

  /** Called for each request with credentials whose name has no password in `user` or `users`. */
  authenticate?: ((login: Credentials & { client: string }) => boolean | Promise<boolean>) | undefined;
  /** Called after the rules allowed a request, before any lookup. It cannot lift the address guard. */
  decide?: ((request: RequestInfo) => Decision | Promise<Decision>) | undefined;
  /** Called once for each request, when it has ended. `close()` waits up to 5 s for its promise. If it throws or rejects, the record counts as dropped. */
  onRecord?: ((record: ProxyRecord) => unknown) | undefined;
}

/** The options of `serve()`, where a file may also be given by its path. */
export interface ServeOptions extends ProxyOptions<string | TextFile> {
  /** `"host:port"` or a port; port 0 picks a free one. Default: `"127.0.0.1:3128"`. */
  listen?: string | number | undefined;
  /** Short for `listen` with a port alone. */
  port?: string | number | undefined;
  /** Where to serve metrics, health and the status page. */
  admin?: string | number | undefined;
  /** Lets several processes listen on one port. */
  reusePort?: boolean | undefined;
}
