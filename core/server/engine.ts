import { badOption, ProxyError } from "../errors.ts";
import { Connection, type WayIn } from "../inbound/connection.ts";
import { Channel } from "../io/channel.ts";
import { SharedTimer } from "../io/shared_timer.ts";
import { Watchdog } from "../io/watchdog.ts";
import { LinkedSet } from "../linked_set.ts";
import type { Network, Peer, Socket } from "../network.ts";
import { type Config, wayOut } from "../options/config.ts";
import { SETTINGS } from "../options/settings.ts";
import { parseOptions } from "../options/table.ts";
import type { Duration, ProxyRecord } from "../options/types.ts";
import { ProxyState, shuttingDown } from "../pipeline/proxy_state.ts";
import { revokeIfRefused } from "../pipeline/revoke.ts";
import { parseLocalAddress } from "../policy/address.ts";
import type { IsOwnPort } from "../policy/policy.ts";
import { KeptOrigin } from "../outbound/origin.ts";
import { serveConnection } from "./serve_connection.ts";

/** Connections beyond `maxConnections` that are being told so. Any more are closed without a word. */
const MAX_TURNED_AWAY = 1024;

interface HandleOptions {
  wayIn?: WayIn;
  watchdog?: Watchdog;
  /** The answer to whatever this connection asks. */
  refusal?: ProxyError;
}

/** Accepts, tracks and drains the connections of one proxy. */
export class Engine {
  readonly state: ProxyState;
  readonly connections: LinkedSet<Connection> = new LinkedSet();
  readonly #watching: { sharedTimer?: SharedTimer };
  #closing: Promise<void> | undefined;
  #onEmpty: (() => void) | undefined;
  #graceTimer: ReturnType<typeof setTimeout> | undefined;
  #graceEnds = Infinity;
  #turnedAway = 0;

  /** Without `sharesTimer`, each connection keeps its own time: some runtimes end a timer with the request that set it. */
  constructor(
    config: Config,
    network: Network,
    { isOwnPort = () => false, sharesTimer = false }: { isOwnPort?: IsOwnPort; sharesTimer?: boolean } = {},
  ) {
    this.#watching = { sharedTimer: sharesTimer ? new SharedTimer() : undefined };
    this.state = new ProxyState(config, network, isOwnPort);
    this.#followPac();
  }

  /** Serves one connection to its end. Never rejects. Without a `wayIn`, its first bytes choose one. */
  async handle(
    socket: Socket,
    peer: Peer,
    { wayIn, refusal, watchdog = new Watchdog(this.#watching) }: HandleOptions = {},
  ): Promise<void> {
    const { state } = this;
    const channel = new Channel(socket);
    const turnedAway = refusal ?? state.takeSlot();
    if (turnedAway && this.#turnedAway === MAX_TURNED_AWAY) {
      state.stats.shed++;
      return channel.close();
    }
    if (turnedAway) this.#turnedAway++;
    // IPv4 has one spelling in every runtime. IPv6 may have a zone, or be IPv4 in disguise.
    const address = peer.address.includes(":") && parseLocalAddress(peer.address)?.text || peer.address;
    const connection = new Connection(state, channel, {
      client: { address, kept: new KeptOrigin(), transport: channel },
      turnedAway,
      watchdog,
    });
    const place = this.connections.add(connection);
    await serveConnection(connection, wayIn);
    this.connections.remove(place);
    if (turnedAway) this.#turnedAway--;
    else state.returnSlot();
    if (this.connections.size === 0) this.#onEmpty?.();
  }

  /** The requests that have reached their far side and not yet ended, as records so far. */
  tunnels(limit = Infinity): ProxyRecord[] {
    const open: ProxyRecord[] = [];
    for (const entry of this.state.open) {
      if (open.push(entry.toRecord()) === limit) break;
    }
    return open;
  }

  disconnect(id: string): boolean {
    for (const { id: candidate, incoming } of this.state.open) {
      if (candidate !== id) continue;
      incoming.watchdog!.cancel(new ProxyError("connection_terminated", "it was disconnected"));
      return true;
    }
    return false;
  }

  replaceConfig(config: Config): void {
    if (Boolean(config.tls) !== Boolean(this.state.config.tls)) {
      throw badOption("tlsCert", "switching TLS on or off takes a restart");
    }
    this.state.config = config;
    this.state.upstreams.stopRetrying();
    this.#followPac();
    if (config.settings.revokeOnReload) {
      for (const entry of [...this.state.open]) {
        revokeIfRefused(this.state, entry);
      }
    }
  }

  /** Lets requests finish for the grace period, then ends the rest. A later call can shorten the period. */
  close(options: { grace?: Duration } = {}): Promise<void> {
    const grace = options.grace === undefined
      ? this.state.config.settings.grace
      : parseOptions({ grace: SETTINGS.grace }, options).grace;
    this.#closing ??= this.#drain();
    if (this.connections.size > 0 && performance.now() + grace < this.#graceEnds) {
      this.#graceEnds = performance.now() + grace;
      clearTimeout(this.#graceTimer);
      this.#graceTimer = setTimeout(() => this.#endAll(), grace);
    }
    return this.#closing;
  }

  #followPac(): void {
    const { pac, config, network, isDraining } = this.state;
    if (!isDraining) pac.follow(config.settings.pac, wayOut(config, network));
  }

  async #drain(): Promise<void> {
    this.state.isDraining = true;
    this.state.upstreams.stopRetrying({ forGood: true });
    for (const connection of this.connections) if (!connection.turnedAway) connection.onDrain(connection.watchdog);
    if (this.connections.size > 0) await new Promise<void>((resolve) => this.#onEmpty = resolve);
    clearTimeout(this.#graceTimer);
    this.#graceEnds = 0;
    this.state.pac.close();
    await this.state.recordsSaved();
  }

  #endAll(): void {
    const reason = shuttingDown();
    for (const { watchdog } of this.connections) watchdog.cancel(reason);
  }
}
