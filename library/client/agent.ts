import http from "node:http";
import https from "node:https";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import tls from "node:tls";
import { usageError } from "../../core/errors.ts";
import { dropDefaultPort, NO_PORT, protocolFor } from "./both_schemes.ts";
import type { Opener } from "./opener.ts";
import type { TlsOptions } from "./secure.ts";
import { wishesOf } from "./wishes.ts";

interface Options extends https.RequestOptions {
  secureContext?: tls.SecureContext;
  isSecure?: boolean;
  generation?: number;
  /** Tells apart requests whose checks of the server cannot be compared. */
  ownCheck?: number;
  /** Set by `https.request`. */
  _defaultAgent?: https.Agent;
}

/** Those of the runtime's global agents. */
const KEEPING = { keepAlive: true, timeout: 5000 };

/** One agent for http: and https:. */
export class TunnelAgent extends https.Agent {
  readonly #open: Opener;
  /** For each connection that may be kept: the generation that it belongs to. */
  readonly #generations = new WeakMap<Duplex, number | undefined>();
  readonly #idle = new WeakSet<Duplex>();
  #generation = 0;
  #ownChecks = 0;

  constructor(open: Opener, options: https.AgentOptions = KEEPING) {
    super(options);
    this.#open = open;
    Object.defineProperties(this, {
      defaultPort: { value: NO_PORT },
      protocol: { get: () => protocolFor(this), set() {} },
      // For `agent: false`, node:http makes another of the global agent's kind.
      constructor: { value: TunnelAgent.bind(undefined, open, {}) },
    });
  }

  /** No connection that is open now is used for another request. */
  retire(): void {
    this.#generation++;
    for (const socket of Object.values(this.freeSockets).flat()) this.#closeIfIdle(socket!);
  }

  addRequest(request: http.ClientRequest, options: Options): void {
    const isSecure = request.protocol === "https:" || options._defaultAgent instanceof https.Agent;
    const defaultPort = isSecure ? 443 : 80;
    if (Number(options.port) === defaultPort) dropDefaultPort(request, options);
    const { addRequest } = http.Agent.prototype as TunnelAgent;
    addRequest.call(this, request, {
      ...options,
      port: Number(options.port) === NO_PORT ? defaultPort : options.port,
      isSecure,
      generation: this.#generation,
      ownCheck: isSecure && hasOwnCheck(options) ? ++this.#ownChecks : undefined,
    });
  }

  override getName(options: Options = {}): string {
    return `${super.getName(options)}:${options.isSecure}:${options.generation}:${options.ownCheck}`;
  }

  override createConnection(
    options: Options,
    done?: (error: Error | null, socket: Duplex) => void,
  ): Duplex | undefined {
    try {
      if (options.socketPath) throw usageError("`socketPath`: no rule can judge a Unix socket");
      const socket: Duplex = this.#open(options.host ?? "localhost", Number(options.port), {
        tls: options.isSecure ? this.#tlsOptions(options) : undefined,
        wishes: wishesOf(options),
        giveWay: () => this.#closeIfIdle(socket),
      });
      if (!options.ownCheck) this.#generations.set(socket, options.generation);
      return options.timeout ? (socket as Socket).setTimeout(options.timeout) : socket;
    } catch (error) {
      if (!done) throw error;
      done(error as Error, undefined!);
    }
  }

  #tlsOptions(options: Options): TlsOptions {
    return { ...options, path: undefined, sameAs: options.ownCheck ? undefined : this.getName(options) } as TlsOptions;
  }

  override keepSocketAlive(socket: Duplex): boolean {
    if (this.#generations.get(socket) !== this.#generation || socket.readableLength > 0) return false;
    if (super.keepSocketAlive(socket) as unknown === false) return false;
    this.#idle.add(socket.prependListener("data", closeSpoilt));
    return true;
  }

  override reuseSocket(socket: Duplex, request: http.ClientRequest): void {
    this.#idle.delete(socket.off("data", closeSpoilt));
    super.reuseSocket(socket, request);
  }

  #closeIfIdle(socket: Duplex): boolean {
    if (!this.#idle.delete(socket)) return false;
    close(socket);
    return true;
  }
}

function hasOwnCheck({ checkServerIdentity = tls.checkServerIdentity, secureContext }: Options): boolean {
  return checkServerIdentity !== tls.checkServerIdentity || secureContext !== undefined;
}

/** At once, so that no request is given it before its `close`. */
function close(socket: Duplex): void {
  socket.destroy().emit("agentRemove");
}

/** Bytes on an idle connection answer nothing that was asked. */
function closeSpoilt(this: Duplex): void {
  close(this);
}
