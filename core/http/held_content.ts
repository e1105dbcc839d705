// A copy of a request's content: its start in memory, and the rest in the network's spool.

import { ignore, messageOf } from "../errors.ts";
import type { Network, Spool } from "../network.ts";

const MAX_IN_MEMORY = 4 * 2 ** 20;
/** Each chunk counts as at least this, as it is an object too. */
const MIN_CHUNK_COST = 256;
const SPOOL_READ_BYTES = 256 * 1024;

export class HeldContent {
  readonly #network: Network;
  readonly #start: Uint8Array[] = [];
  #cost = 0;
  #spool: Promise<Spool> | undefined;
  #spooled = 0;
  /** The chunk that the spool had no room for. */
  #last: Uint8Array | undefined;
  /** Once this is set, no more may be added. */
  whyFull: string | undefined;

  constructor(network: Network) {
    this.#network = network;
  }

  /** The source may use its buffer again once this has settled. */
  async add(chunk: Uint8Array): Promise<void> {
    if (this.#cost < MAX_IN_MEMORY) {
      this.#cost += Math.max(chunk.length, MIN_CHUNK_COST);
      return void this.#start.push(new Uint8Array(chunk));
    }
    try {
      if (!this.#network.openSpool) throw new Error("the network has no openSpool");
      await (await (this.#spool ??= this.#network.openSpool())).append(chunk);
      this.#spooled += chunk.length;
    } catch (error) {
      [this.#last, this.whyFull] = [new Uint8Array(chunk), messageOf(error)];
    }
  }

  /** Each call of the result gives the next part, or at once nothing if it has had all that is held so far. */
  reader(): () => Uint8Array | Promise<Uint8Array> | undefined {
    let [index, position, hadLast] = [0, 0, false];
    return () => {
      if (index < this.#start.length) return this.#start[index++];
      if (position < this.#spooled) {
        const [from, length] = [position, Math.min(this.#spooled - position, SPOOL_READ_BYTES)];
        position += length;
        return this.#spool!.then((spool) => spool.read(from, length));
      }
      if (hadLast || !this.#last) return undefined;
      hadLast = true;
      return this.#last;
    };
  }

  /** Nothing may be added or read after this. */
  close(): void {
    this.#start.length = 0;
    this.#spool?.then((spool) => spool.close(), ignore);
  }
}
