// Connections and a network in memory. Nothing here opens a socket, so any address may be named.

import { ProxyError } from "../../core/mod.ts";

/** One direction. Like TCP: bounded, and what was sent before a reset can still be read. */
class Wire {
  chunks = [];
  size = 0;
  ending;
  broken = false;
  #waiting = [];

  changed() {
    for (const wake of this.#waiting.splice(0)) wake();
  }

  async until(condition) {
    while (!condition()) await new Promise((wake) => this.#waiting.push(wake));
  }
}

/** With `bare`, the first end is only a pair of streams. With `reuse`, it overwrites each chunk when allowed to. */
export function socketPair({ capacity = 64 * 1024, bare = false, reuse = false } = {}) {
  const [a, b] = [new Wire(), new Wire()];
  const near = end(a, b, { capacity, reuse });
  const { readable, writable, state } = near;
  return [bare ? { readable, writable, state } : near, end(b, a, { capacity })];
}

function end(incoming, outgoing, { capacity, reuse = false }) {
  const state = { released: false, readEnded: false, writeEnded: false, written: 0 };
  let lent;
  let reusing = false;

  function destroy(reset) {
    state.released = true;
    outgoing.ending ??= reset || incoming.size > 0 ? "reset" : "fin";
    outgoing.broken = incoming.broken = true;
    Object.assign(incoming, { chunks: [], size: 0, ending: "reset" });
    incoming.changed();
    outgoing.changed();
  }

  function finish(side) {
    state[side] = true;
    if (state.readEnded && state.writeEnded) state.released = true;
  }

  const readable = new ReadableStream({
    async pull(controller) {
      if (reusing) lent?.fill(0xee);
      await incoming.until(() => incoming.chunks.length > 0 || incoming.ending);
      lent = incoming.chunks.shift();
      if (lent) {
        incoming.size -= lent.length;
        incoming.changed();
        return controller.enqueue(lent);
      }
      finish("readEnded");
      if (incoming.ending === "fin") return controller.close();
      destroy(true);
      throw new Error("reset");
    },
    cancel: () => destroy(false),
  }, { highWaterMark: 0 });

  const writable = new WritableStream({
    start: (controller) => controller.signal?.addEventListener("abort", () => destroy(true)),
    async write(chunk) {
      await outgoing.until(() => outgoing.size < capacity || outgoing.broken);
      if (outgoing.broken) {
        finish("writeEnded");
        throw new Error("broken pipe");
      }
      for (let start = 0; start < chunk.length; start += capacity) {
        outgoing.chunks.push(new Uint8Array(chunk.subarray(start, start + capacity)));
      }
      outgoing.size += chunk.length;
      state.written += chunk.length;
      outgoing.changed();
    },
    close() {
      outgoing.ending ??= "fin";
      outgoing.changed();
      finish("writeEnded");
    },
    abort: () => destroy(true),
  });

  return {
    readable,
    writable,
    destroy,
    keepAlive: () => state.keptAlive = true,
    state,
    ...reuse && { releasesChunks: true, reuseChunks: () => reusing = true },
  };
}

export class FakeNetwork {
  /** Name to a list of addresses, or to a function that gives one. */
  names = new Map();
  /** "address port" to a function that is given the far end. */
  listeners = new Map();
  /** "address port" to a function that the dial waits for. */
  delays = new Map();
  lookups = [];
  dials = [];
  sockets = [];
  /** Those that are open, and how many bytes each may hold. */
  spools = new Set();
  spoolRoom = 2 ** 24;

  constructor(socketOptions = {}) {
    this.socketOptions = socketOptions;
  }

  resolve = async (name, options) => {
    this.lookups.push(name);
    const answer = this.names.get(name);
    if (!answer) throw new ProxyError("dns_error", "no such name");
    return typeof answer === "function" ? await answer(options) : answer;
  };

  dial = async (address, port, { signal, localAddress }) => {
    const key = `${address} ${port}`;
    this.dials.push({ address, port, signal, localAddress, at: performance.now() });
    await this.delays.get(key)?.(signal);
    const accept = this.listeners.get(key) ?? this.listeners.get("*");
    if (!accept) throw new ProxyError("connection_refused", "connection refused");
    const [near, far] = socketPair(this.socketOptions);
    this.sockets.push(near);
    accept(far, { address, port });
    return near;
  };

  openSpool = () => {
    const bytes = new Uint8Array(this.spoolRoom);
    let size = 0;
    const spool = {
      append(chunk) {
        if (size + chunk.length > bytes.length) return Promise.reject(new Error("the disk is full"));
        bytes.set(chunk, size);
        size += chunk.length;
        return Promise.resolve();
      },
      read: (position, length) => Promise.resolve(bytes.slice(position, position + length)),
      close: () => this.spools.delete(spool),
    };
    this.spools.add(spool);
    return Promise.resolve(spool);
  };
}

export function never(signal) {
  return new Promise((_, reject) => signal?.addEventListener("abort", () => reject(signal.reason)));
}
