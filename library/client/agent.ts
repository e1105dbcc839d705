import http from "node:http";
import https from "node:https";
import type { Duplex } from "node:stream";
import type { ConnectionOptions } from "node:tls";
import { usageError } from "../../core/errors.ts";

/** Opens a tunnel, with TLS if there are options for it. */
export type Opener = (host: string, port: number, tls?: ConnectionOptions) => Promise<Duplex>;

type Options = https.RequestOptions & { isSecure?: boolean; generation?: number };

/** Node fills a missing port in from the agent before the agent sees the scheme. This one shows that it was missing. */
const NO_PORT = 65_536;
const IDLE_MS = 5000;

/** One agent for http: and https:. */
export class TunnelAgent extends http.Agent {
  readonly #open: Opener;
  readonly #generations = new WeakMap<Duplex, number | undefined>();
  #generation = 0;

  constructor(open: Opener) {
    super({ keepAlive: true, timeout: IDLE_MS });
    // Without a protocol of its own, it fits a request of either.
    Object.assign(this, { protocol: undefined, defaultPort: NO_PORT });
    this.#open = open;
  }

  /** No connection that is open now is used for another request. */
  retire(): void {
    this.#generation++;
    for (const socket of Object.values(this.freeSockets).flat()) socket?.destroy();
  }

  addRequest(request: http.ClientRequest, options: Options): void {
    const isSecure = request.protocol === "https:";
    const port = Number(options.port) === NO_PORT ? isSecure ? 443 : 80 : options.port;
    const { addRequest } = http.Agent.prototype as TunnelAgent;
    addRequest.call(this, request, { ...options, port, isSecure, generation: this.#generation });
  }

  override getName(options: Options = {}): string {
    return `${https.Agent.prototype.getName.call(this, options)}:${options.isSecure}:${options.generation}`;
  }

  override createConnection(options: Options, done?: (error: Error | null, socket: Duplex) => void): undefined {
    const { host, port, isSecure, socketPath, generation } = options;
    const opened = socketPath
      ? Promise.reject(usageError("`socketPath`: no rule can judge a Unix socket"))
      : this.#open(
        host ?? "localhost",
        Number(port),
        isSecure ? { ...options, path: undefined } as ConnectionOptions : undefined,
      );
    opened.then((socket) => {
      this.#generations.set(socket, generation);
      done!(null, socket);
    }, (error) => done!(error, undefined!));
  }

  override keepSocketAlive(socket: Duplex): boolean {
    return this.#generations.get(socket) === this.#generation && super.keepSocketAlive(socket) as unknown as boolean;
  }
}
