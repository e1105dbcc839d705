import { Duplex } from "node:stream";
import { setImmediate } from "node:timers";
import type { TLSSocket } from "node:tls";
import { connectionLost, ignore } from "../../core/errors.ts";
import { Channel } from "../../core/io/channel.ts";
import type { Ends, Socket } from "../../core/network.ts";
import { StreamSocket } from "../streams/stream_socket.ts";

/**
 * Puts a `TLSSocket` between a transport and a pair of web streams. Backpressure works by holding back ciphertext and
 * never by pausing the `TLSSocket`, which on Deno loses its end after a pause.
 */
export class TlsBridge extends StreamSocket {
  /** What node:tls takes for the network. */
  readonly ciphertext: Duplex;
  onTransportEnd: () => void = ignore;
  readonly #transport: Channel;
  #secured: TLSSocket | undefined;
  #lastSent: Promise<void> | undefined;
  #wanted = true;
  #feeding = false;
  #failWrite: (error: Error) => void = ignore;

  constructor(transport: Socket) {
    super();
    this.#transport = new Channel(transport);
    // Half-open is switched on after the handshake: if Bun sees it before, it closes at the peer's close_notify.
    this.ciphertext = new Duplex({
      allowHalfOpen: false,
      read: ignore,
      // Ciphertext queues in the transport, not here: Bun destroys this stream as soon as both sides have ended.
      write: (chunk, _, done) => {
        this.#lastSent = this.#transport.write(chunk);
        this.#lastSent.catch(ignore);
        done();
      },
    }).on("error", ignore);
    this.#feed();
  }

  attach(secured: TLSSocket): void {
    this.#secured = secured;
    this.#wanted = false;
    secured.allowHalfOpen = this.ciphertext.allowHalfOpen = true;
    secured.on("data", (chunk: Uint8Array) => {
      this.#wanted = false;
      this.receive(chunk);
    }).on("end", () => {
      this.#wanted = false;
      this.receiveFin();
    }).on("error", (error) => this.#fail(error));
  }

  protected demand(): void {
    this.#wanted = true;
    this.#feed();
  }

  async #feed(): Promise<void> {
    if (this.#feeding) return;
    this.#feeding = true;
    try {
      while (this.#wanted) {
        const { done, value } = await this.#transport.read();
        if (done) {
          this.ciphertext.push(null);
          return void setImmediate(this.onTransportEnd);
        }
        this.ciphertext.push(value);
        // Lets node:tls say what it made of this before more is read.
        await new Promise(setImmediate);
      }
      this.#feeding = false;
    } catch (error) {
      this.#fail(error);
    }
  }

  #fail(cause?: unknown): void {
    this.receiveReset(cause);
    this.#failWrite(connectionLost(cause));
    this.onTransportEnd();
    this.#transport.close(true);
  }

  write(chunk: Uint8Array): Promise<void> | void {
    // Deno's node:tls fails on an empty write.
    if (chunk.length === 0) return;
    return this.#flushed((done) => this.#secured!.write(chunk, done));
  }

  /** The end must be said inside TLS, whatever the peer has done. */
  override end(): Promise<void> {
    return this.sendFin();
  }

  protected async sendFin(): Promise<void> {
    await this.#flushed((done) => this.#secured!.end(done));
    await this.#transport.end();
  }

  /** Waits for an operation, and then for its ciphertext to leave. */
  #flushed(operation: (done: (error?: Error | null) => void) => void): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#transport.closed) throw connectionLost();
      this.#failWrite = reject;
      operation((error) => {
        if (error) reject(connectionLost(error));
        else resolve(this.#lastSent);
      });
    });
  }

  ends(): Ends | undefined {
    return this.#transport.ends();
  }

  keepAlive(): void {
    this.#transport.keepAlive();
  }

  destroy(reset: boolean): void {
    this.#transport.close(reset);
    this.#fail();
    this.#secured?.destroy();
    this.ciphertext.destroy();
  }
}
