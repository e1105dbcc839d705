import { ProxyError, usageError } from "../errors.ts";
import { Stats } from "../admin/stats.ts";
import type { Network, Peer, Socket } from "../network.ts";
import type { Config } from "../options/config.ts";
import { SETTINGS } from "../options/settings.ts";
import { parseOptions } from "../options/table.ts";
import type { Duration, ProxyRecord } from "../options/types.ts";
import { parseLocalAddress } from "../policy/address.ts";
import type { IsOwnPort } from "../policy/policy.ts";
import { UpstreamHealth } from "../route/health.ts";
import { Connection } from "./connection.ts";
import type { Exchange } from "./exchange.ts";
import { ClientTable } from "./limits.ts";
import { serveConnection } from "./path.ts";
import { tooSlow } from "./read_request.ts";

/** Connections beyond `maxConnections` that are being told so. Any more are closed without a word. */
const MAX_TURNED_AWAY = 1024;
/** At shutdown, how long a connection that was just accepted gets to send its request. */
const LAST_CALL_MS = 1000;

/** What the connections of one proxy share. */
export class Engine {
  readonly network: Network;
  readonly #instance = crypto.getRandomValues(new Uint32Array(1))[0].toString(16).padStart(8, "0");
  /** This proxy's name in `Via`, by which it knows a request that has come round again. */
  readonly name: string = `underpass-${this.#instance}`;
  readonly connections: Set<Connection> = new Set();
  readonly clients: ClientTable = new ClientTable();
  readonly upstreamHealth: UpstreamHealth = new UpstreamHealth();
  readonly stats: Stats = new Stats();
  config: Config;
  isOwnPort: IsOwnPort = () => false;
  closing: Promise<void> | undefined;
  #onEmpty: (() => void) | undefined;
  #graceTimer: ReturnType<typeof setTimeout> | undefined;
  #graceEnds = Infinity;
  #turnedAway = 0;
  #requests = 0;

  constructor(config: Config, network: Network) {
    this.config = config;
    this.network = network;
  }

  /** Serves one connection to its end. Never rejects. */
  handle(socket: Socket, peer: Peer): Promise<void> {
    // IPv4 has one spelling in every runtime. IPv6 may have a zone, or be IPv4 in disguise.
    const address = peer.address.includes(":") && parseLocalAddress(peer.address)?.text || peer.address;
    const connection = new Connection(this, socket, address);
    if (this.closing || this.connections.size - this.#turnedAway >= this.config.settings.maxConnections) {
      if (this.#turnedAway === MAX_TURNED_AWAY) {
        this.stats.shed++;
        return Promise.resolve(connection.close());
      }
      this.#turnedAway++;
      connection.turnedAway = this.closing ? shuttingDown() : full();
    }
    this.connections.add(connection);
    return serveConnection(connection);
  }

  forget(connection: Connection): void {
    this.connections.delete(connection);
    if (connection.turnedAway) this.#turnedAway--;
    if (this.connections.size === 0) this.#onEmpty?.();
  }

  nextId(): string {
    return `${this.#instance}-${++this.#requests}`;
  }

  record(exchange: Exchange, client: string, error?: ProxyError): void {
    this.stats.count(exchange, client, error);
    const { onRecord } = this.config.settings;
    if (!onRecord) return;
    try {
      const result = onRecord(exchange.toRecord(client, error));
      if (result instanceof Promise) result.catch(() => this.stats.droppedRecords++);
    } catch {
      this.stats.droppedRecords++;
    }
  }

  /** The requests that have reached their far side and not yet ended, as records so far. */
  tunnels(limit = Infinity): ProxyRecord[] {
    const open: ProxyRecord[] = [];
    for (const { exchange, origin, address } of this.connections) {
      if (open.length === limit) break;
      if (exchange && origin) open.push(exchange.toRecord(address));
    }
    return open;
  }

  replaceConfig(config: Config): void {
    if (Boolean(config.tls) !== Boolean(this.config.tls)) {
      throw usageError("`tlsCert`: switching TLS on or off takes a restart");
    }
    this.config = config;
  }

  /** Lets requests finish for the grace period, then ends the rest. A later call can shorten the period. */
  close(options: { grace?: Duration } = {}): Promise<void> {
    const grace = options.grace === undefined
      ? this.config.settings.grace
      : parseOptions({ grace: SETTINGS.grace }, options).grace;
    this.closing ??= this.#drain();
    if (this.connections.size > 0 && performance.now() + grace < this.#graceEnds) {
      this.#graceEnds = performance.now() + grace;
      clearTimeout(this.#graceTimer);
      this.#graceTimer = setTimeout(() => this.#endAll(), grace);
    }
    return this.closing;
  }

  async #drain(): Promise<void> {
    for (const { awaitingHead, exchange, requestsServed, turnedAway, watchdog } of this.connections) {
      if (!awaitingHead || exchange || turnedAway) continue;
      if (requestsServed > 0) watchdog.cancel(shuttingDown());
      else watchdog.limit(LAST_CALL_MS, tooSlow);
    }
    if (this.connections.size > 0) await new Promise<void>((resolve) => this.#onEmpty = resolve);
    clearTimeout(this.#graceTimer);
    this.#graceEnds = 0;
  }

  #endAll(): void {
    const reason = shuttingDown();
    for (const { watchdog } of this.connections) watchdog.cancel(reason);
  }
}

function full(): ProxyError {
  return new ProxyError("connection_limit_reached", "the proxy has too many connections", {
    detail: "to allow more, raise --max-connections",
  });
}

function shuttingDown(): ProxyError {
  return new ProxyError("connection_terminated", "the proxy is shutting down", { status: 503 });
}
