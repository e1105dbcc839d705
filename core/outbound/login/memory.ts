// What logins have shown so far. It outlives a reload.

import { remember } from "../../bounded.ts";
import type { Login } from "../../http/basic.ts";
import type { Challenge } from "../../http/challenge.ts";
import type { Upstream } from "../upstream.ts";
import { Account } from "./account.ts";
import type { Nonce, Scheme } from "./scheme.ts";

/** `decide` and a PAC script can name any number of upstreams. */
const MAX_REMEMBERED = 1024;

/** What one upstream asks of one user. */
export interface Habits {
  /** The challenges of its last 407 that began a login. */
  offers?: readonly Challenge[];
  /** The one that was chosen. */
  scheme?: Scheme;
  readonly nonces: Nonce[];
}

export class LoginMemory {
  readonly #accounts = new Map<string, Account>();
  readonly #habits = new Map<string, Habits>();

  /** One account has several spellings, with and without its domain. Without a login, it is the system's user. */
  accountOf(login: Login | undefined): Account {
    const key = JSON.stringify([login?.name.toLowerCase().replace(/^.*[\\/]|@.*$/gs, ""), login?.secret]);
    return refreshed(this.#accounts, key, this.#accounts.get(key) ?? new Account());
  }

  habitsOf({ label, login }: Upstream): Habits {
    const key = `${label} ${login?.name ?? ""}`;
    return refreshed(this.#habits, key, this.#habits.get(key) ?? { nonces: [] });
  }

  /** Lets every password be tried again, at the operator's word. */
  clear(): void {
    this.#accounts.clear();
    this.#habits.clear();
  }
}

function refreshed<T>(table: Map<string, T>, key: string, value: T): T {
  remember(table, MAX_REMEMBERED, key, value);
  return value;
}
