// What the challenge loop knows of an authentication scheme.

import { usageError } from "../../errors.ts";
import type { Login } from "../../http/basic.ts";
import type { Challenge } from "../../http/challenge.ts";
import type { Network } from "../../network.ts";
import { option, phrase } from "../../phrase.ts";

/** Strongest first. */
export const SCHEME_NAMES = ["negotiate", "ntlm", "digest", "basic"] as const;
export type SchemeName = typeof SCHEME_NAMES[number];

export interface LoginSettings {
  /** Without one, Basic goes with the first request, and its failures are not counted. */
  readonly scheme?: SchemeName | "auto";
  readonly service?: string;
  /** For upstreams whose URL has no login. */
  readonly user?: Login;
}

export interface Scheme {
  readonly name: SchemeName;
  /** Whether its challenges hold only on their own connection, which then stays authenticated. */
  readonly isTiedToConnection: boolean;
  /** Set if it logs in as the system's user, and not with a name and password of ours. */
  readonly isSystems?: true;
  /**
   * Gives the first credentials, or nothing if those take a challenge and `challenges` has none. Throws the reason if
   * this scheme cannot be used.
   */
  begin(challenges: readonly Challenge[], occasion: Occasion): Step | undefined | Promise<Step>;
}

export interface Occasion {
  readonly login?: Login;
  readonly method: string;
  /** The target, as the request line has it. */
  readonly uri: string;
  /** Such as `HTTP/proxy.example`. */
  readonly service: string;
  readonly network: Network;
  readonly signal: AbortSignal;
  /** Digest challenges that this upstream has taken an answer to, and that no request is using. */
  readonly nonces: Nonce[];
}

export interface Nonce {
  readonly challenge: Challenge;
  uses: number;
}

/** One value of `Proxy-Authorization`. */
export interface Step {
  readonly credentials: string;
  /** Whether the proxy checks a password when it gets this, so that a refusal counts against an account. */
  readonly hasPassword: boolean;
  /** Set if the proxy has no reason to ask for more. */
  readonly isLast?: true;
  /** Set if the 407 that this answers may have been a failed login. */
  readonly followsRefusal?: true;
  /** Given this scheme's challenges in the 407 that came of this step. Nothing means that the proxy has refused. */
  next?(challenges: readonly Challenge[], signal: AbortSignal): Step | undefined | Promise<Step | undefined>;
  /** Called if no 407 came of it. */
  onPassed?(): void;
}

export function loginFor({ login }: Occasion): Login {
  if (!login) throw usageError(phrase`give a name and password with ${option("upstreamUser")}, or in the proxy's URL`);
  return login;
}
