import { connectionLost, type ProxyError } from "../errors.ts";
import type { Version } from "../http/head.ts";
import { Channel } from "../io/channel.ts";
import type { Source } from "../io/pump.ts";
import { Watchdog } from "../io/watchdog.ts";
import type { Socket } from "../network.ts";
import type { Config } from "../options/config.ts";
import type { Engine } from "./engine.ts";
import { Exchange } from "./exchange.ts";
import { type Allowance, paced } from "./limits.ts";

/** One client connection, and everything that must be given back when a request or the connection ends. */
export class Connection {
  readonly engine: Engine;
  readonly watchdog: Watchdog = new Watchdog();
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

  /** `channel` as a source, held to the client's bandwidth. */
  pace(channel: Channel, source: Source = channel): Source {
    const { allowance, watchdog } = this;
    if (!allowance?.limits.bandwidth) return source;
    return paced(source, allowance, (ms) => {
      watchdog.extend(ms);
      return channel.sleep(ms);
    });
  }

  finishRequest(error?: ProxyError): void {
    const { exchange } = this;
    this.origin?.close(error !== undefined);
    this.allowance?.release();
    this.exchange = this.origin = this.allowance = undefined;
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
