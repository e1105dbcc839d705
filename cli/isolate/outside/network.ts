// The network that the command sees. Every socket of it is made inside, and served here.

import { setTimeout as sleep } from "node:timers/promises";
import type { Listener } from "../../../adapters/runtime.ts";
import { ignore } from "../../../core/errors.ts";
import type { Credentials } from "../../../core/http/basic.ts";
import { capturedWayIn } from "../../../core/inbound/captured.ts";
import type { Socket } from "../../../core/network.ts";
import { parseAddress, parseLocalAddress } from "../../../core/policy/address.ts";
import type { Target } from "../../../core/policy/target.ts";
import type { Engine } from "../../../core/server/engine.ts";
import { CAPTURE_PORTS, type Family } from "../orders.ts";
import { DnsServer } from "./dns_server.ts";
import type { HelperLink } from "./helper_link.ts";
import { nameListeners } from "./name_listeners.ts";
import { LOOPBACK_BLOCK, Names, PUBLIC_BLOCK } from "./names.ts";
import { type CarriedPort, portsOfNames } from "./ports.ts";
import { serviceLookup } from "./service_records.ts";

const CLIENT = { address: "127.0.0.1" };
const MAX_REFUSED_LOOKUPS = 1024;
/** How long to look for connections that are made and not yet accepted. */
const LAST_ACCEPTS = { rounds: 200, ms: 5 };

export class InnerNetwork {
  readonly names: Names;
  readonly refusedLookups = new Set<string>();
  readonly #helper: HelperLink;
  readonly #engine: Engine;
  readonly #captured: readonly Family[];
  readonly #login: Credentials | undefined;
  readonly #carried = new Set<string>();
  #accepted = 0;

  constructor(helper: HelperLink, engine: Engine, { captured, login }: { captured: Family[]; login?: Credentials }) {
    this.#helper = helper;
    this.#engine = engine;
    this.#captured = captured;
    this.#login = login;
    this.names = new Names(captured.length > 0 ? PUBLIC_BLOCK : LOOPBACK_BLOCK);
    engine.state.meantTarget = (target) => this.names.meantBy(target);
  }

  /** The proxy is at the same address inside as outside. */
  async open(proxyUrl: string): Promise<void> {
    const { hostname, port } = new URL(proxyUrl);
    const proxy = { address: hostname.replace(/[[\]]/g, ""), port: Number(port || 80) };
    await Promise.all([
      this.#helper.listen(proxy, (socket) => this.#serve(socket)),
      ...this.#captured.map((family) =>
        this.#helper.listen({ address: family === 4 ? "0.0.0.0" : "::", port: CAPTURE_PORTS[family] }, (socket) => {
          const target = dialledBy(socket);
          const host = target && this.names.nameOf(target.host);
          if (target) this.#serve(socket, host ? { host, address: undefined, port: target.port } : target);
          else socket.destroy!(true);
        })
      ),
      this.#serveDns(),
    ]);
  }

  /** Ports that are carried already stay as they are. */
  async carry(ports: readonly CarriedPort[]): Promise<void> {
    for (const { host, addresses, port } of ports) {
      for (const address of addresses.filter((address) => !this.#carried.has(`${address} ${port}`))) {
        // A system may have no IPv6.
        await this.#listenFor(address, { host, address: parseAddress(host), port })
          .then(() => this.#carried.add(`${address} ${port}`), ignore);
      }
    }
  }

  /** Takes in the connections that the command made as it ended. */
  async acceptLast(): Promise<void> {
    for (let round = 0, before = -1; round < LAST_ACCEPTS.rounds && before !== this.#accepted; round++) {
      before = this.#accepted;
      await sleep(LAST_ACCEPTS.ms);
    }
  }

  async #serveDns(): Promise<void> {
    const { names, refusedLookups } = this;
    const { state } = this.#engine;
    const listen = this.#captured.length > 0
      ? undefined
      : nameListeners(portsOfNames(state.config), (address, target) => this.#listenFor(address, target));
    const server = new DnsServer({
      async addressOf(name) {
        const address = names.addressOf(name);
        if (address) await listen?.(name, address);
        return address;
      },
      nameOf: (address) => names.nameOf(address),
      lookUp: serviceLookup(state, {
        user: this.#login?.username,
        onRefused: (name) => refusedLookups.size < MAX_REFUSED_LOOKUPS && refusedLookups.add(name),
      }),
    });
    for (const address of this.#captured.includes(6) ? ["127.0.0.1", "::1"] : ["127.0.0.1"]) {
      server.serveUdp(await this.#helper.bindUdp({ address, port: 53 }));
      await this.#helper.listen({ address, port: 53 }, (socket) => server.serveTcp(socket));
    }
  }

  #listenFor(address: string, target: Target): Promise<Pick<Listener, "close">> {
    return this.#helper.listen({ address, port: target.port }, (socket) => this.#serve(socket, target));
  }

  /** Without a `target`, the client speaks to a proxy. */
  #serve(socket: Socket, target?: Target): void {
    this.#accepted++;
    this.#engine.handle(socket, CLIENT, { wayIn: target && capturedWayIn(target, this.#login) });
  }
}

/** Reads what `inside/capture.ts` has the kernel write into a connection's addresses. */
function dialledBy(socket: Socket): Target | undefined {
  const ends = socket.ends?.();
  const [local, address] = [ends?.local, ends?.remote].map((end) => end && parseLocalAddress(end.address));
  const port = local && Number((local.family === 4 ? local.bits : local.bits >> 96n) & 0xffffn);
  return address && port ? { host: address.text, address, port } : undefined;
}
