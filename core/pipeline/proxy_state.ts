import { ProxyError } from "../errors.ts";
import type { Watchdog } from "../io/watchdog.ts";
import { LinkedSet } from "../linked_set.ts";
import type { Network } from "../network.ts";
import type { Config } from "../options/config.ts";
import { option, phrase } from "../phrase.ts";
import type { IsOwnPort } from "../policy/policy.ts";
import { UpstreamHealth } from "../outbound/health.ts";
import { LoginMemory } from "../outbound/login/memory.ts";
import { Pac } from "../outbound/pac/pac.ts";
import { ClientTable } from "./limits.ts";
import type { LogEntry } from "./log_entry.ts";
import { Stats } from "./stats.ts";
import type { Sandbox, Supervisor } from "./supervision.ts";

/** What the requests of one proxy share. */
export class ProxyState {
  readonly network: Network;
  readonly isOwnPort: IsOwnPort;
  readonly clients: ClientTable = new ClientTable();
  readonly upstreams: UpstreamHealth = new UpstreamHealth();
  readonly logins: LoginMemory = new LoginMemory();
  readonly pac: Pac = new Pac();
  readonly stats: Stats = new Stats();
  /** The requests that have reached their far side and not yet ended. */
  readonly open: LinkedSet<LogEntry> = new LinkedSet();
  config: Config;
  isDraining = false;
  supervisor?: Supervisor;
  sandbox?: Sandbox;
  /** How long `close` waits for records that `onRecord` is still saving. */
  savingMs = 5000;
  /** Logins are checked again one at a time, so that a reload cannot fill the queue for password checks. */
  rechecked: Promise<void> = Promise.resolve();
  #instance: string | undefined;
  #saving = 0;
  #onSaved: (() => void) | undefined;
  #slotsTaken = 0;
  #requests = 0;

  constructor(config: Config, network: Network, isOwnPort: IsOwnPort) {
    this.config = config;
    this.network = network;
    this.isOwnPort = isOwnPort;
  }

  /** This proxy's name in `Via`, by which it knows a request that has come round again. */
  get name(): string {
    return `underpass-${this.#ownId()}`;
  }

  /** Some runtimes give no random numbers while a module is loading. */
  #ownId(): string {
    return this.#instance ??= crypto.getRandomValues(new Uint32Array(1))[0].toString(16).padStart(8, "0");
  }

  nextId(): string {
    return `${this.#ownId()}-${++this.#requests}`;
  }

  /** Takes one of `maxConnections`, or gives the reason why there is none. */
  takeSlot(): ProxyError | undefined {
    if (this.isDraining) return shuttingDown();
    const lack = this.sandbox?.lackOfRoom(this.#slotsTaken);
    if (lack) return lack;
    if (this.#slotsTaken < this.config.settings.maxConnections) return void this.#slotsTaken++;
    return new ProxyError("connection_limit_reached", "the proxy has too many connections", {
      detail: phrase`to allow more, raise ${option("maxConnections")}`,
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
      if (typeof Object(result).then === "function") this.#follow(result);
    } catch {
      this.stats.droppedRecords++;
    }
  }

  async #follow(saving: unknown): Promise<void> {
    this.#saving++;
    try {
      await saving;
    } catch {
      this.stats.droppedRecords++;
    }
    if (--this.#saving === 0) this.#onSaved?.();
  }

  async recordsSaved(): Promise<void> {
    if (this.#saving === 0 || this.savingMs === 0) return;
    let timer: ReturnType<typeof setTimeout> | undefined;
    await new Promise<void>((resolve) => timer = setTimeout(this.#onSaved = resolve, this.savingMs));
    clearTimeout(timer);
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
