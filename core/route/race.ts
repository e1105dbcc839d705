import { messageOf, ProxyError } from "../errors.ts";
import { Channel } from "../io/channel.ts";
import type { Network } from "../network.ts";
import type { Address } from "../policy/address.ts";

const ATTEMPT_DELAY_MS = 250;

export interface Dialled {
  channel: Channel;
  address: Address;
}

interface RaceOptions {
  network: Network;
  port: number;
  localAddress?: Address;
  signal: AbortSignal;
}

/** Connects to the first of `addresses` that answers, as RFC 8305 lays out. */
export function race(addresses: readonly Address[], options: RaceOptions): Promise<Dialled> {
  const { localAddress, signal } = options;
  const usable = localAddress ? addresses.filter(({ family }) => family === localAddress.family) : addresses;
  if (usable.length === 1) return attempt(usable[0], options);

  return new Promise((resolve, reject) => {
    if (usable.length === 0) {
      throw new ProxyError("destination_ip_unroutable", "it has no address of the local address's family");
    }
    const waiting = interleave(usable);
    const losers = new AbortController();
    let running = 0;
    let timer: ReturnType<typeof setTimeout> | undefined;
    let telling: ProxyError | undefined;

    function stop(): void {
      clearTimeout(timer);
      losers.abort();
    }

    function startNext(): void {
      clearTimeout(timer);
      running++;
      attempt(waiting.shift()!, { ...options, signal: losers.signal }).then((dialled) => {
        if (losers.signal.aborted) return dialled.channel.close();
        stop();
        resolve(dialled);
      }, (error: ProxyError) => {
        running--;
        // "No route" for a family that this machine lacks says less than any other failure.
        if (!telling || telling.code === "destination_ip_unroutable") telling = error;
        if (waiting.length > 0 && !losers.signal.aborted) startNext();
        else if (running === 0) reject(telling);
      });
      if (waiting.length > 0) timer = setTimeout(startNext, ATTEMPT_DELAY_MS);
    }

    signal.throwIfAborted();
    signal.addEventListener("abort", () => {
      stop();
      reject(signal.reason);
    }, { once: true });
    startNext();
  });
}

async function attempt(address: Address, { network, port, localAddress, signal }: RaceOptions): Promise<Dialled> {
  try {
    signal.throwIfAborted();
    const socket = await network.dial(address.text, port, { localAddress: localAddress?.text, signal });
    return { channel: new Channel(socket), address };
  } catch (cause) {
    if (cause instanceof ProxyError) throw cause;
    throw new ProxyError("destination_unavailable", "the dial failed", { cause, detail: messageOf(cause) });
  }
}

/** The families take turns, beginning with the one that the resolver put first. */
function interleave(addresses: readonly Address[]): Address[] {
  const first = addresses.filter(({ family }) => family === addresses[0].family);
  const other = addresses.filter(({ family }) => family !== addresses[0].family);
  return addresses.flatMap((_, index) => [first[index], other[index]]).filter(Boolean);
}
