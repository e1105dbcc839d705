import { isOwnShortage, messageOf, ProxyError } from "../errors.ts";
import { Channel } from "../io/channel.ts";
import type { RelayOptions } from "../io/relay.ts";
import type { Network } from "../network.ts";
import type { Address } from "../policy/address.ts";
import type { Answer } from "./resolver.ts";

const ATTEMPT_DELAY_MS = 250;

/** Takes the place of the relay, to count and to keep time. */
export type Oversee = (client: Channel, options: RelayOptions) => Promise<void>;

export interface Dialled {
  channel: Channel;
  address: Address;
  oversee?: Oversee;
}

interface RaceOptions {
  network: Network;
  port: number;
  localAddress?: Address;
  signal: AbortSignal;
  /** Takes the place of the race if every address is known. */
  dialItself?(addresses: readonly Address[], options: RaceOptions): Promise<Dialled>;
}

/** Connects to the first address that answers, as RFC 8305 lays out. Late addresses join when they come. */
export function race({ addresses, late }: Answer, options: RaceOptions): Promise<Dialled> {
  const { localAddress, signal } = options;
  const isUsable = ({ family }: Address): boolean => !localAddress || family === localAddress.family;
  const usable = addresses.filter(isUsable);
  if (options.dialItself && usable.length > 0 && !late) return options.dialItself(usable, options);
  if (usable.length === 1 && !late) return attempt(usable[0], options);

  return new Promise((resolve, reject) => {
    let waiting = interleave(usable);
    const losers = new AbortController();
    /** The attempts under way, and the late answer. */
    let pending = late ? 1 : 0;
    let timer: ReturnType<typeof setTimeout> | undefined;
    let telling: ProxyError | undefined;

    function stop(): void {
      clearTimeout(timer);
      losers.abort();
    }

    function startNext(): void {
      clearTimeout(timer);
      timer = undefined;
      if (losers.signal.aborted) return;
      const address = waiting.shift();
      if (!address) return pending > 0 ? undefined : reject(telling ?? wrongFamily());
      pending++;
      attempt(address, { ...options, signal: losers.signal }).then((dialled) => {
        if (losers.signal.aborted) return dialled.channel.close();
        stop();
        resolve(dialled);
      }, (error: ProxyError) => {
        pending--;
        // "No route" for a family that this machine lacks says less than any other failure.
        if (!telling || telling.code === "destination_ip_unroutable" || isOwnShortage(error)) telling = error;
        startNext();
      });
      timer = setTimeout(startNext, ATTEMPT_DELAY_MS);
    }

    signal.throwIfAborted();
    signal.addEventListener("abort", () => {
      stop();
      reject(signal.reason);
    }, { once: true });
    late?.then((more) => {
      pending--;
      waiting = interleave([...more.filter(isUsable), ...waiting]);
      if (timer === undefined) startNext();
    });
    startNext();
  });
}

function wrongFamily(): ProxyError {
  return new ProxyError("destination_ip_unroutable", "it has no address of the local address's family");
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
