import { remember } from "../bounded.ts";
import { ignore, messageOf, ProxyError } from "../errors.ts";
import type { Network } from "../network.ts";
import { type Address, parseAddress } from "../policy/address.ts";
import { type Host, isLoopbackHost } from "../policy/target.ts";

const CACHE_NAMES = 1024;
const CACHE_MS = 10_000;
/** A lookup older than this may be lost, so a new request does not wait for it. */
const SHARE_MS = 5000;
const MAX_ADDRESSES = 32;

/** RFC 6761 §6.3: never a question for a DNS server. */
const LOCALHOST: readonly Address[] = [parseAddress("127.0.0.1")!, parseAddress("::1")!];

export interface Answer {
  readonly addresses: readonly Address[];
  /** Set if one family is still being asked for: its addresses, or none. It never rejects. */
  readonly late?: Promise<readonly Address[]>;
}

interface Lookup {
  readonly result: Promise<Answer>;
  readonly controller: AbortController;
  readonly sharedUntil: number;
  waiters: number;
}

interface ResolverOptions {
  /** Answers given by the operator. */
  fixed?: ReadonlyMap<string, readonly Address[]>;
  servers?: readonly string[];
}

/** Turns names into addresses. Equal lookups are shared, and stopped when the last request for them gives up. */
export class Resolver {
  readonly #network: Network;
  readonly #options: ResolverOptions;
  readonly #cache = new Map<string, { addresses: readonly Address[]; expires: number }>();
  readonly #pending = new Map<string, Lookup>();

  constructor(network: Network, options: ResolverOptions = {}) {
    this.#network = network;
    this.#options = options;
  }

  /** The answer, if no lookup is needed for it. */
  known(name: string): readonly Address[] | undefined {
    const cached = this.#cache.get(name);
    if (cached && cached.expires > performance.now()) return cached.addresses;
    return this.#options.fixed?.get(name) ?? (isLoopbackHost({ host: name }) ? LOCALHOST : undefined);
  }

  /** Whether the system is asked for this name, and not the operator's answers or servers. */
  asksSystemFor(name: string): boolean {
    return !this.#options.servers && !this.#options.fixed?.has(name) && !isLoopbackHost({ host: name });
  }

  addressesOf({ host, address }: Host, signal: AbortSignal): Answer | Promise<Answer> {
    const addresses = address ? [address] : this.known(host);
    return addresses ? { addresses } : this.lookUp(host, signal);
  }

  lookUp(name: string, signal: AbortSignal): Promise<Answer> {
    const pending = this.#pending.get(name);
    const lookup = pending && pending.sharedUntil > performance.now() ? pending : this.#start(name);
    lookup.waiters++;
    signal.addEventListener("abort", () => {
      if (--lookup.waiters > 0) return;
      if (this.#pending.get(name) === lookup) this.#pending.delete(name);
      lookup.controller.abort();
    }, { once: true });
    return lookup.result;
  }

  #start(name: string): Lookup {
    const controller = new AbortController();
    let whole!: Promise<readonly Address[]>;
    const result = new Promise<Answer>((resolve, reject) => {
      whole = this.#ask(name, controller.signal, (answers) => {
        const addresses = parseAll(answers);
        const isNew = (address: Address): boolean => !addresses.some(({ text }) => text === address.text);
        const late = Promise.resolve().then(() => whole).then((all) => all.filter(isNew), () => []);
        if (addresses.length > 0) resolve({ addresses, late });
      });
      whole.then((addresses) => resolve({ addresses }), reject);
    });
    const lookup = { result, controller, sharedUntil: performance.now() + SHARE_MS, waiters: 0 };
    this.#pending.set(name, lookup);
    whole.finally(() => this.#pending.get(name) === lookup && this.#pending.delete(name)).catch(ignore);
    return lookup;
  }

  /** Only a whole answer is remembered. */
  async #ask(name: string, signal: AbortSignal, onPartial: (answers: string[]) => void): Promise<readonly Address[]> {
    let answers: string[];
    try {
      answers = await this.#network.resolve(name, { servers: this.#options.servers, signal, onPartial });
    } catch (cause) {
      const code = cause instanceof ProxyError ? cause.code : "dns_error";
      throw new ProxyError(code, `could not look up ${name}`, { cause, detail: messageOf(cause) });
    }
    const addresses = parseAll(answers);
    if (addresses.length === 0) throw new ProxyError("dns_error", `${name} has no address`);
    remember(this.#cache, CACHE_NAMES, name, { addresses, expires: performance.now() + CACHE_MS });
    return addresses;
  }
}

/** Each family has its own bound, so that many addresses of one cannot crowd out the other. */
function parseAll(answers: readonly string[]): Address[] {
  const counts = { 4: 0, 6: 0 };
  return [...new Set(answers)].flatMap((text) => parseAddress(text) ?? [])
    .filter(({ family }) => ++counts[family] <= MAX_ADDRESSES);
}
