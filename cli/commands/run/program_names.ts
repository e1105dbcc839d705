// Names the program behind a request. A search through /proc is slow, so only a destination's first connections get one.

import process from "node:process";
import { isAllPermitted } from "../../../adapters/permissions.ts";
import type { Ends } from "../../../core/network.ts";
import type { LogEntry } from "../../../core/pipeline/log_entry.ts";
import type { ClientInfo } from "../../../core/pipeline/request.ts";
import { parseLocalAddress } from "../../../core/policy/address.ts";
import { authority } from "../../../core/policy/target.ts";
import { shorten } from "../../../core/text.ts";
import { ownersOf } from "../../system/socket_owners.ts";

const SEARCHES_PER_DESTINATION = 8;
const MAX_DESTINATIONS = 10_000;
/** A request goes on without a name after this long. */
const MAX_WAIT_MS = 1000;
/** The kernel's own bound is 15 bytes, but the helper inside is not trusted. */
const MAX_NAME_LENGTH = 64;

type Name = string | undefined;

export class ProgramNames {
  /** Given connections as the proxy sees them. */
  findOwners: (ends: Ends[]) => Promise<(string | null)[]> = findOwnersHere;
  readonly #searches = new Map<string, number>();
  readonly #byConnection = new WeakMap<ClientInfo, Promise<Name>>();
  /** One search runs at a time. All that come meanwhile share the next. */
  readonly #waiting: Ends[] = [];
  #last: Promise<unknown[]> = Promise.resolve([]);

  /** Gives a promise only if there is something to wait for. */
  fillIn(entry: LogEntry): Promise<void> | undefined {
    const { client, target } = entry.incoming;
    const name = this.#byConnection.get(client) ?? this.#searchFor(client, authority(target!));
    return name?.then((found) => void (entry.program = found));
  }

  #searchFor(client: ClientInfo, destination: string): Promise<Name> | undefined {
    const searches = this.#searches.get(destination) ?? 0;
    const isSpent = searches === SEARCHES_PER_DESTINATION || searches === 0 && this.#searches.size === MAX_DESTINATIONS;
    const ends = process.platform === "linux" && !isSpent && client.transport?.ends();
    if (!ends) return undefined;
    this.#searches.set(destination, searches + 1);
    const index = this.#waiting.push(ends) - 1;
    if (index === 0) this.#last = this.#last.then(() => this.#searchWaiting());
    const name = new Promise<Name>((resolve) => {
      const timer = setTimeout(resolve, MAX_WAIT_MS);
      this.#last.then(({ [index]: found }) => {
        clearTimeout(timer);
        resolve(typeof found === "string" ? shorten(found, MAX_NAME_LENGTH) : undefined);
      });
    });
    this.#byConnection.set(client, name);
    return name;
  }

  #searchWaiting(): Promise<unknown[]> {
    return this.findOwners(this.#waiting.splice(0)).then((names) => [...names]).catch(() => []);
  }
}

function findOwnersHere(ends: Ends[]): Promise<(string | null)[]> {
  // Deno opens /proc only with --allow-all, and must not prompt in the middle of a command's output.
  if (!isAllPermitted()) return Promise.resolve([]);
  return ownersOf(ends.map(({ local, remote }) => ({
    port: remote.port,
    to: { address: parseLocalAddress(local.address)!.text, port: local.port },
  })));
}
