// The network that the command sees. Every socket of it is made inside, and served here.

import { setImmediate } from "node:timers/promises";
import type { Listener, OnSocket } from "../../../adapters/runtime.ts";
import { ignore } from "../../../core/errors.ts";
import type { Credentials } from "../../../core/http/basic.ts";
import { capturedWayIn, recordUnaccepted } from "../../../core/inbound/captured.ts";
import type { Socket } from "../../../core/network.ts";
import { isLoopback, parseAddress } from "../../../core/policy/address.ts";
import type { Target } from "../../../core/policy/target.ts";
import type { Engine } from "../../../core/server/engine.ts";
import type { Endpoint } from "../../system/tcp_table.ts";
import type { Counts } from "../helper_protocol.ts";
import { CAPTURE_PORTS, dialledBy, type Family, OWN_ADDRESSES } from "../redirect.ts";
import { Attempts, keyOf } from "./attempts.ts";
import { DnsServer } from "./dns_server.ts";
import type { HelperLink } from "./helper_link.ts";
import { nameListeners } from "./name_listeners.ts";
import { LOOPBACK_BLOCK, Names, PUBLIC_BLOCK } from "./names.ts";
import { type CarriedPort, portsOfNames } from "./ports.ts";
import { measureRoom } from "./room.ts";
import { serviceLookup } from "./service_records.ts";

const CLIENT = { address: "127.0.0.1" };
const MAX_REFUSED_LOOKUPS = 1024;

export class InnerNetwork {
  readonly names: Names;
  readonly refusedLookups = new Set<string>();
  readonly #helper: HelperLink;
  readonly #engine: Engine;
  readonly #captured: readonly Family[];
  readonly #login: Credentials | undefined;
  /** The target of each port of loopback that leads to the host. */
  readonly #carried = new Map<string, Target>();
  readonly #attempts = new Attempts();

  constructor(helper: HelperLink, engine: Engine, { captured, login }: { captured: Family[]; login?: Credentials }) {
    this.#helper = helper;
    this.#engine = engine;
    this.#captured = captured;
    this.#login = login;
    this.names = new Names(captured.length > 0 ? PUBLIC_BLOCK : LOOPBACK_BLOCK);
  }

  /** The proxy is at the same address inside as outside. */
  async open(proxyUrl: string, carried: readonly CarriedPort[]): Promise<void> {
    const helper = this.#helper;
    const { hostname, port } = new URL(proxyUrl);
    const proxy = { address: hostname.replace(/[[\]]/g, ""), port: Number(port || 80) };
    const everywhere = this.#captured.includes(6) ? "::" : "0.0.0.0";
    const onCaptured: OnSocket = (socket) => {
      const ends = socket.ends?.();
      // Without them it has been reset, and is left to the kernel's count.
      if (!ends) return socket.destroy!(true);
      const dialled = dialledBy(ends);
      this.#serve(socket, dialled, this.#targetAt(dialled));
    };
    await Promise.all([
      helper.listen(proxy, (socket) => this.#serve(socket, proxy)),
      ...(this.#captured.length > 0 ? CAPTURE_PORTS : []).map((port) =>
        helper.listen({ address: everywhere, port }, onCaptured)
      ),
      this.#serveDns(),
    ]);
    await helper.ask("countAlso", [proxy, ...await this.#listenForAll(carried)]);
    this.#engine.state.sandbox = {
      meantTarget: (target) => this.names.meantBy(target),
      dialerFor: (target) =>
        this.#isOwn(target) ? () => helper.connect({ address: target.host, port: target.port }) : undefined,
      lackOfRoom: measureRoom(),
    };
  }

  /** Ports that are carried already stay as they are. */
  async carry(ports: readonly CarriedPort[]): Promise<void> {
    await this.#helper.ask("countAlso", await this.#listenForAll(ports));
  }

  /** For when no process is left inside. Gives the number of connections that have no record and will get none. */
  settle(counts: Counts): Promise<number> {
    const record = async (dialled: Endpoint): Promise<boolean> => {
      const target = this.#targetAt(dialled);
      if (!target) return false;
      await recordUnaccepted(this.#engine.state, { ...CLIENT, target, login: this.#login });
      // The log must have time to write, as its queue is bounded.
      return setImmediate(true);
    };
    return this.#attempts.settle(counts, { helper: this.#helper, isCounted: this.#captured.length > 0, record });
  }

  /** NO_PROXY lists these, but programs disagree on how a range or an IPv6 address is spelled there, and so may ask us. */
  #isOwn({ host, address, port }: Target): boolean {
    const isInside = address !== undefined && isLoopback(address) && host !== "127.0.0.1" || host === OWN_ADDRESSES[6];
    return isInside && !this.#carried.has(keyOf({ address: host, port }));
  }

  /** The proxy's own port has none: only its client's request could say. */
  #targetAt({ address: host, port }: Endpoint): Target | undefined {
    const [address, name] = [parseAddress(host)!, this.names.nameOf(host)];
    if (name) return { host: name, address: undefined, port };
    return isLoopback(address) ? this.#carried.get(keyOf({ address: host, port })) : { host, address, port };
  }

  /** Gives the listeners that are new. */
  async #listenForAll(ports: readonly CarriedPort[]): Promise<Endpoint[]> {
    const opened: Endpoint[] = [];
    for (const { host, addresses, port } of ports) {
      const target = { host, address: parseAddress(host), port };
      for (const address of addresses.filter((address) => !this.#carried.has(keyOf({ address, port })))) {
        // A system may have no IPv6.
        await this.#listenFor(address, target).then(() => {
          this.#carried.set(keyOf({ address, port }), target);
          opened.push({ address, port });
        }, ignore);
      }
    }
    return opened;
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
    const listener = { address, port: target.port };
    return this.#helper.listen(listener, (socket) => this.#serve(socket, listener, target));
  }

  /** Without a `target`, the client speaks to a proxy. */
  #serve(socket: Socket, dialled: Endpoint, target?: Target): void {
    if (this.#attempts.isSettled) return socket.destroy!(true);
    const { stats } = this.#engine.state;
    const { shed } = stats;
    this.#engine.handle(socket, CLIENT, { wayIn: target && capturedWayIn(target, this.#login) });
    // One that is shed under overload gets no record from the engine.
    if (stats.shed === shed) this.#attempts.noteAccepted(dialled);
  }
}
