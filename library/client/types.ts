import type { Agent as HttpAgent } from "node:http";
import type { Agent as HttpsAgent } from "node:https";
import type { Socket } from "node:net";
import type { ProxyOptions, TextFile } from "../../core/options/types.ts";
import type { ProxyControls } from "../../core/proxy.ts";

type ForServers =
  | "allowClient"
  | "user"
  | "users"
  | "authKeepAlive"
  | "authenticate"
  | "socks"
  | "http2"
  | "tlsCert"
  | "tlsKey"
  | "tlsClientCa"
  | "proxyProtocol";

/** The options of `serve()`, less those for listening and logins. */
export interface ClientOptions extends Omit<ProxyOptions<string | TextFile>, ForServers> {
  /** PEM or a path: the certificates that `https://` targets are verified with, in place of the runtime's. */
  ca?: string | TextFile | undefined;
  /** PEM or a path: the certificate for `https://` targets that ask for one. It goes with `key`. */
  cert?: string | TextFile | undefined;
  /** PEM or a path: the key of `cert`. */
  key?: string | TextFile | undefined;
  /** Bytes, or text like `"10MB"`. Reading a body of `fetch` fails if it is larger after decoding. Off by default. */
  maxBodySize?: number | string | undefined;
}

/** Ways to connect that all go through the same rules. Each connection is one request, with one record. */
export interface Client extends ProxyControls<ClientOptions> {
  /** The standard `fetch`. A refusal rejects with a `ProxyError`. */
  readonly fetch: (input: string | URL | Request, init?: RequestInit) => Promise<Response>;
  /** The agent for `node:http`, and for `http:` URLs in the libraries that take one. */
  readonly httpAgent: HttpAgent;
  /** The agent for `node:https`, and for `https:` URLs in the libraries that take one. */
  readonly httpsAgent: HttpsAgent;
  /** One agent for both schemes. `httpAgent` and `httpsAgent` supersede it, as they need not work out the scheme. */
  readonly agent: HttpsAgent;
  /** A connection to `"host:port"`, for libraries that take a `net.Socket`. `signal` cancels only the attempt. */
  socket(target: string, options?: { signal?: AbortSignal | undefined }): Promise<Socket>;
}
