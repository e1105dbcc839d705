// Squares the connections that were accepted with those that the kernel counted.

import { setTimeout as sleep } from "node:timers/promises";
import { parseLocalAddress } from "../../../core/policy/address.ts";
import type { Endpoint } from "../../system/tcp_table.ts";
import type { Counts } from "../helper_protocol.ts";
import type { HelperLink } from "./helper_link.ts";

/** Twice what the kernel tells apart in its two families. */
const MAX_DESTINATIONS = 2 ** 18;
/** The records that are made for attempts that were never accepted. Any more count as unaccounted for. */
const MAX_UNACCEPTED = 100_000;
/** The wait for the kernel's queues to empty. */
const WAIT = { rounds: 600, ms: 50 };

export class Attempts {
  readonly #accepted = new Map<string, number>();
  #total = 0;
  /** From here on, a connection that is still accepted has been recorded as one that never was. */
  isSettled = false;

  noteAccepted(dialled: Endpoint): void {
    const key = keyOf(dialled);
    const before = this.#accepted.get(key);
    if (before || this.#accepted.size < MAX_DESTINATIONS) this.#accepted.set(key, (before ?? 0) + 1);
    this.#total++;
  }

  /**
   * Waits until each attempt has been accepted or is known to be gone, and has `record` make the record of each that
   * is gone. That gives false if the attempt's target is not known. The result is the number that has no record.
   */
  async settle(
    counts: Counts,
    { helper, isCounted, record }: {
      helper: HelperLink;
      isCounted: boolean;
      record(dialled: Endpoint): Promise<boolean>;
    },
  ): Promise<number> {
    const total = Number(counts.total);
    for (let round = 0; round < WAIT.rounds && (!isCounted || this.#total < total); round++) {
      if (await helper.ask("countQueued", null) === 0) break;
      await sleep(WAIT.ms);
    }
    this.isSettled = true;
    let recorded = 0;
    for (const dialled of this.#unaccepted(counts)) {
      if (await record(dialled) && ++recorded === MAX_UNACCEPTED) break;
    }
    return Math.max(0, total - this.#total - recorded) + Number(counts.unseen);
  }

  /** The destinations take turns, so that each has a record before any has a second. */
  *#unaccepted({ attempts }: Counts): Iterable<Endpoint> {
    let open = attempts.map(({ address, port, count }) => {
      const dialled = { address: parseLocalAddress(address)!.text, port: Number(port) };
      return { dialled, missing: Math.min(MAX_UNACCEPTED, count - (this.#accepted.get(keyOf(dialled)) ?? 0)) };
    });
    for (let turn = 0; (open = open.filter(({ missing }) => missing > turn)).length > 0; turn++) {
      for (const { dialled } of open) yield dialled;
    }
  }
}

export function keyOf({ address, port }: Endpoint): string {
  return `${address} ${port}`;
}
