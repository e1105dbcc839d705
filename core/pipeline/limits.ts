import { makeRoom } from "../bounded.ts";
import { ProxyError } from "../errors.ts";
import type { Source } from "../io/pump.ts";
import type { Limits } from "../options/config.ts";
import { option, phrase } from "../phrase.ts";

/** Clients with nothing open whose recent use is still remembered. Those with something open hold a connection. */
const MAX_RESTING_CLIENTS = 10_000;
/** A limited tunnel moves in steps of this length, and may be one step ahead. */
const STEP_MS = 50;

/** Rates are kept as the time at which the client will have paid for what it used. */
interface Usage {
  open: number;
  requestsPaidAt: number;
  bytesPaidAt: number;
}

/** One request's share of its client's limits. */
export interface Allowance {
  readonly limits: Limits;
  readonly usage: Usage;
  release(): void;
}

export class ClientTable {
  readonly #active = new Map<string, Usage>();
  readonly #resting = new Map<string, Usage>();

  get size(): number {
    return this.#active.size + this.#resting.size;
  }

  /** Takes a slot for `client`, or throws a 429. */
  admit(client: string, limits: Limits): Allowance {
    const usage = this.#usageOf(client);
    if (limits.open && usage.open >= limits.open) throw tooMany("connections at once", "maxPerClient");
    if (limits.rate) {
      this.checkRate(client, limits.rate);
      usage.requestsPaidAt = Math.max(usage.requestsPaidAt, performance.now()) + 1000 / limits.rate;
    }
    usage.open++;
    this.#resting.delete(client);
    this.#active.set(client, usage);
    return { limits, usage, release: () => this.#release(client, usage) };
  }

  /** Throws a 429 if `client` has no request to spare. After a pause, `rate` requests may come at once. */
  checkRate(client: string, rate: number): void {
    const debt = this.#usageOf(client).requestsPaidAt - performance.now();
    // The margin is for rounding in the sum.
    if (debt > 0 && debt + 1000 / rate > 1000.001) throw tooMany("requests a second", "maxRate");
  }

  #usageOf(client: string): Usage {
    return this.#active.get(client) ?? this.#resting.get(client) ?? { open: 0, requestsPaidAt: 0, bytesPaidAt: 0 };
  }

  #release(client: string, usage: Usage): void {
    if (--usage.open > 0) return;
    this.#active.delete(client);
    if (Math.max(usage.requestsPaidAt, usage.bytesPaidAt) <= performance.now()) return;
    makeRoom(this.#resting, MAX_RESTING_CLIENTS);
    this.#resting.set(client, usage);
  }
}

function tooMany(what: string, limit: string): ProxyError {
  return new ProxyError("http_request_denied", `too many ${what} from this client`, {
    status: 429,
    detail: phrase`to allow more, raise ${option(limit)}`,
  });
}

/** Gives out `source` in small pieces, each when the client's bandwidth has room for it. */
export function paced(source: Source, { limits, usage }: Allowance, sleep: (ms: number) => Promise<void>): Source {
  const bytesPerMs = limits.bandwidth! / 1000;
  const pieceBytes = Math.ceil(bytesPerMs * STEP_MS);
  let rest: Uint8Array | undefined;
  return {
    async read() {
      const read = rest ? { done: false, value: rest } as const : await source.read();
      if (read.done) return read;
      const value = read.value.subarray(0, pieceBytes);
      rest = read.value.length > pieceBytes ? read.value.subarray(pieceBytes) : undefined;
      const now = performance.now();
      usage.bytesPaidAt = Math.max(usage.bytesPaidAt, now) + value.length / bytesPerMs;
      const early = usage.bytesPaidAt - now - STEP_MS;
      if (early >= 1) await sleep(early);
      return { done: false, value };
    },
  };
}
