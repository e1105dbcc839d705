import http from "node:http";
import https from "node:https";
import type { Duplex } from "node:stream";
import tls from "node:tls";
import { forBothSchemes, type RequestOptions } from "./both_schemes.ts";
import type { SocketOptions } from "./held_socket.ts";
import type { Opener } from "./tunnel.ts";

interface Options extends RequestOptions {
  secureContext?: tls.SecureContext;
  generation?: number;
  /** Tells apart requests whose checks of the server cannot be compared. */
  ownCheck?: number;
  isForHttp?: boolean;
}

interface GuardedAgent extends https.Agent {
  /** No connection that is open now is used for another request. */
  retire(): void;
  addRequest(request: http.ClientRequest, options: Options): void;
}

type AgentClass = new (options?: https.AgentOptions) => GuardedAgent;

/** Those of the runtime's global agents. */
const KEEPING = { keepAlive: true, timeout: 5000 };

export function guardedAgents(open: Opener): Record<"httpAgent" | "httpsAgent" | "agent", GuardedAgent> {
  const Plain = guarded(http.Agent as typeof https.Agent, open, () => false);
  const Secure = guarded(https.Agent, open, () => true);
  const Both = forBothSchemes((isSecure) => guarded(https.Agent, open, isSecure));
  return { httpAgent: new Plain(KEEPING), httpsAgent: new Secure(KEEPING), agent: new Both(KEEPING) };
}

/** Each client has classes of its own: for `agent: false`, node:http makes another of the global agent's kind. */
function guarded(Base: typeof https.Agent, open: Opener, isSecure: (options: Options) => boolean): AgentClass {
  return class extends Base {
    /** For each connection that may be kept: the generation that it belongs to. */
    readonly #generations = new WeakMap<Duplex, number | undefined>();
    readonly #idle = new WeakSet<Duplex>();
    #generation = 0;
    #ownChecks = 0;

    retire(): void {
      this.#generation++;
      for (const socket of Object.values(this.freeSockets).flat()) this.#closeIfIdle(socket!);
    }

    addRequest(request: http.ClientRequest, options: Options): void {
      // The request has made `options` for this call, and a copy would cost a kept connection time.
      options.generation = this.#generation;
      if ((options as SocketOptions).blockList || isSecure(options) && hasOwnCheck(options)) {
        options.ownCheck = ++this.#ownChecks;
      }
      options.isForHttp = request.method !== "CONNECT" && !request.hasHeader("upgrade");
      (http.Agent.prototype as GuardedAgent).addRequest.call(this, request, options);
    }

    override getName(options: Options = {}): string {
      return `${super.getName(options)}:${options.isSecure}:${options.generation}:${options.ownCheck}`;
    }

    override createConnection(
      options: Options,
      done?: (error: Error | null, socket: Duplex) => void,
    ): Duplex | undefined {
      try {
        const socket: Duplex = open(options.host ?? "localhost", Number(options.port), {
          options: options as SocketOptions,
          isSecure: isSecure(options),
          sameAs: hasOwnCheck(options) ? undefined : this.getName(options),
          isForHttp: options.isForHttp,
          giveWay: () => this.#closeIfIdle(socket),
        });
        if (!options.ownCheck) this.#generations.set(socket, options.generation);
        return socket;
      } catch (error) {
        if (!done) throw error;
        done(error as Error, undefined!);
      }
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
  };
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
