// A `node:net` or `node:tls` socket that an application hands us, in whatever state it has left it.

import type net from "node:net";
import { setImmediate } from "node:timers";
import { connectionLost } from "../../core/errors.ts";
import { notBytes } from "../../core/io/streams.ts";
import { NodeSocket } from "./socket.ts";

export class ForeignSocket extends NodeSocket {
  constructor(native: net.Socket) {
    if (native.readableEncoding) throw notBytes("");
    super(native);
    native.allowHalfOpen = true;
    native.setNoDelay?.(true);
    this.pause();
    if (native.destroyed) this.receiveReset();
    else if (native.readableEnded) this.receiveFin();
  }

  /** TLS never writes at once, and on Deno it fails at the empty write with which a plain socket waits. */
  override write(chunk: Uint8Array): Promise<void> | void {
    if (!("encrypted" in this.native)) return super.write(chunk);
    if (chunk.length === 0) return;
    return new Promise((resolve, reject) =>
      this.native.write(chunk, (error) => {
        const cause = error ?? this.writeError;
        return cause ? reject(connectionLost(cause)) : resolve();
      })
    );
  }

  /** The end must be said inside TLS, and have left, before the socket is closed. */
  override end(): Promise<void> | void {
    if (!("encrypted" in this.native)) return super.end();
    if (this.native.destroyed) throw connectionLost();
    return new Promise((resolve) => this.native.once("close", () => resolve()).end(resolve));
  }

  /** Bun's node:http reports a reset as an end, and then closes the socket. After a true FIN it stays open. */
  protected override receiveFin(): void {
    const { native } = this;
    if (!("Bun" in globalThis) || "encrypted" in native || native.writableEnded) return super.receiveFin();
    setImmediate(() => native.destroyed ? this.receiveReset() : super.receiveFin());
  }

  /** Its own FIN must not be taken for the answer to one that is still in doubt. */
  protected override sendFin(): void {
    if (!("Bun" in globalThis) || !this.native.readableEnded) return super.sendFin();
    setImmediate(() => this.native.end());
  }

  override keepAlive(): void {
    if ("setKeepAlive" in this.native) super.keepAlive();
  }

  /** Only TCP can be reset. Under TLS that is the socket below, and a Unix socket has none. */
  override destroy(reset: boolean): void {
    const { native } = this;
    try {
      const tcp = (native as { _parent?: net.Socket })._parent ?? native;
      if (reset && !native.destroyed && !native.writableEnded) return void tcp.resetAndDestroy();
    } catch {
      // It is closed below.
    }
    native.destroy();
  }
}
