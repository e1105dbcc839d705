import { ProxyError } from "../errors.ts";
import type { Watchdog } from "../io/watchdog.ts";
import { LinkedSet } from "../linked_set.ts";
import type { Network } from "../network.ts";
import type { Config } from "../options/config.ts";
import type { IsOwnPort } from "../policy/policy.ts";
import { UpstreamHealth } from "../route/health.ts";
import { Outages } from "../route/outages.ts";
import { ClientTable } from "./limits.ts";
import type { LogEntry } from "./log_entry.ts";
import { Stats } from "./stats.ts";
import type { Sandbox, Supervisor } from "./supervision.ts";

/** What the requests of one proxy share. */
export class ProxyState {
  readonly #instance = crypto.getRandomValues(new Uint32Array(1))[0].toString(16).padStart(8, "0");
  /** This proxy's name in `Via`, by which it knows a request that has come round again. */
  readonly name: string = `underpass-${this.#instance}`;
  readonly network: Network;
  readonly isOwnPort: IsOwnPort;
  readonly clients: ClientTable = new ClientTable();
  readonly upstreamHealth: UpstreamHealth = new UpstreamHealth();
  readonly outages: Outages = new Outages();
  readonly stats: Stats = new Stats();
  /** The requests that have reached their far side and not yet ended. */
  readonly open: LinkedSet<LogEntry> = new LinkedSet();
  config: Config;
  isDraining = false;
  supervisor?: Supervisor;
  sandbox?: Sandbox;
  #slotsTaken = 0;
  #requests = 0;

  constructor(config: Config, network: Network, isOwnPort: IsOwnPort) {
    this.config = config;
    this.network = network;
    this.isOwnPort = isOwnPort;
  }

  nextId(): string {
    return `${this.#instance}-${++this.#requests}`;
  }

  /** Takes one of `maxConnections`, or gives the reason why there is none. */
  takeSlot(): ProxyError | undefined {
    if (this.isDraining) return shuttingDown();
    const lack = this.sandbox?.lackOfRoom(this.#slotsTaken);
    if (lack) return lack;
    if (this.#slotsTaken < this.config.settings.maxConnections) return void this.#slotsTaken++;
    return new ProxyError("connection_limit_reached", "the proxy has too many connections", {
      detail: "to allow more, raise --max-connections",
    });
  }

  returnSlot(): void {
    this.#slotsTaken--;
  }

  record(entry: LogEntry, error?: ProxyError): void {
    if (entry.place) this.open.remove(entry.place);
    this.stats.count(entry, error);
    const { onRecord } = this.config.settings;
    if (!onRecord) return;
    try {
      const result = onRecord(entry.toRecord(error));
      if (result instanceof Promise) result.catch(() => this.stats.droppedRecords++);
    } catch {
      this.stats.droppedRecords++;
    }
  }
}

/** What every step of one request works with. A request keeps the config that it began with. */
export interface Context {
  readonly state: ProxyState;
  readonly config: Config;
  readonly watchdog: Watchdog;
}

export function shuttingDown(): ProxyError {
  return new ProxyError("connection_terminated", "the proxy is shutting down", { status: 503 });
}
