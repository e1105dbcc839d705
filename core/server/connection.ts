import { connectionLost, type ProxyError } from "../errors.ts";
import type { Version } from "../http/head.ts";
import { Channel } from "../io/channel.ts";
import type { RelayOptions } from "../io/relay.ts";
import { Watchdog } from "../io/watchdog.ts";
import type { Socket } from "../network.ts";
import type { Config } from "../options/config.ts";
import { KeptOrigin } from "../route/origin.ts";
import type { Http1Message } from "./http1_message.ts";
import type { Engine } from "./engine.ts";
import { Exchange } from "./exchange.ts";
import { type Allowance, paced } from "./limits.ts";

/** One client connection, and everything that must be given back when a request or the connection ends. */
export class Connection {
  readonly engine: Engine;
  readonly watchdog: Watchdog = new Watchdog();
  readonly kept: KeptOrigin = new KeptOrigin();
  config: Config;
  client: Channel;
  /** The client's IP address; behind a listed balancer, the one that its PROXY header gave. */
  address: string;
  /** The client's common name, and the CA that vouched for it. */
  certificate?: { name: string; ca: string };
  /** Set if the connection holds no slot. Its request is read only to be refused with this. */
  turnedAway?: ProxyError;
  awaitingHead = false;
  inTlsHandshake = false;
  requestsServed = 0;
  challenges = 0;

  // The current request.
  exchange?: Exchange;
  version: Version = "1.1";
  mayRetryLogin = false;
  allowance?: Allowance;
  origin?: Channel;
  message?: Http1Message;

  constructor(engine: Engine, socket: Socket, address: string) {
    this.engine = engine;
    this.config = engine.config;
    this.client = new Channel(socket);
    this.address = address;
  }

  /** Called once the client has sent something: from here on, a record is owed. */
  begin(): Exchange {
    return this.exchange ??= new Exchange(this.engine.nextId());
  }

  /** Stops whatever the request is waiting for if the client resets. A FIN only means that it has no more to send. */
  watchClient(onFin?: () => void): void {
    this.client.watch((reset) => {
      if (!reset) return onFin?.();
      this.client.close();
      this.watchdog.cancel(connectionLost());
    });
  }

  relayOptions(): RelayOptions {
    const { allowance, watchdog, config: { settings: { idleTimeout, halfCloseTimeout } } } = this;
    const pace: RelayOptions["pace"] = (channel, source) =>
      paced(source, allowance!, (ms) => {
        watchdog.extend(ms);
        return channel.sleep(ms);
      });
    return {
      watchdog,
      traffic: this.begin(),
      idleTimeout,
      halfCloseTimeout,
      pace: allowance?.limits.bandwidth ? pace : undefined,
    };
  }

  finishRequest(error?: ProxyError): void {
    const { exchange } = this;
    this.origin?.close(error !== undefined);
    this.allowance?.release();
    this.exchange =
      this.origin =
      this.allowance =
      this.message =
        undefined;
    this.mayRetryLogin = false;
    this.requestsServed++;
    if (exchange) this.engine.record(exchange, this.address, error);
  }

  close(): void {
    this.watchdog.stop();
    this.client.close();
    this.engine.forget(this);
  }
}
