// Chooses the scheme for one request, and knows why none has worked.

import { phraseOf, ProxyError } from "../../errors.ts";
import { type Challenge, ofScheme } from "../../http/challenge.ts";
import { joined, option, type Phrase, phrase, see } from "../../phrase.ts";
import type { Upstream } from "../upstream.ts";
import { BASIC } from "./basic.ts";
import { DIGEST } from "./digest.ts";
import type { Habits } from "./memory.ts";
import { NEGOTIATE } from "./negotiate.ts";
import { NTLM } from "./ntlm.ts";
import type { LoginSettings, Occasion, Scheme, Step } from "./scheme.ts";

const STRONGEST_FIRST = [NEGOTIATE, NTLM, DIGEST, BASIC];

type Maybe = Step | undefined;

interface ChoiceOptions {
  settings: LoginSettings;
  habits: Habits;
  request: Pick<Occasion, "method" | "uri" | "network">;
}

export class SchemeChoice {
  readonly #upstream: Upstream;
  readonly #options: ChoiceOptions;
  readonly #allowed: readonly Scheme[];
  readonly #tried = new Set<Scheme>();
  /** Why each has not worked. */
  readonly #obstacles = new Map<Scheme, Phrase>();
  /** The challenges that began the login. */
  #offers: readonly Challenge[] = [];
  #wasAnyRefused = false;
  /** The one in use. */
  scheme!: Scheme;

  constructor(upstream: Upstream, options: ChoiceOptions) {
    const { scheme: asked = "basic" } = options.settings;
    this.#upstream = upstream;
    this.#options = options;
    // Basic shows the password to whoever is on the way, so it takes TLS or the user's word.
    const isSafe = (scheme: Scheme): boolean => scheme !== BASIC || upstream.protocol === "https";
    this.#allowed = STRONGEST_FIRST.filter((scheme) => asked === "auto" ? isSafe(scheme) : scheme.name === asked);
  }

  get hasMore(): boolean {
    const canBegin = ({ isSystems }: Scheme): boolean => isSystems || this.#upstream.login !== undefined;
    return this.#allowed.some((scheme) => !this.#tried.has(scheme) && canBegin(scheme));
  }

  /** Credentials for the first round, which save a round trip. `mayBeSent` can keep them back. */
  async ahead(signal: AbortSignal, mayBeSent: (step: Step) => boolean): Promise<Maybe> {
    const { settings, habits: { scheme: chosen, offers = [] } } = this.#options;
    const scheme = this.#allowed.find((candidate) => settings.scheme !== "auto" || candidate === chosen);
    // Basic would only show the password to a proxy that does not take it.
    if (!scheme || offers.length > 0 && ofScheme(offers, scheme.name).length === 0) return undefined;
    this.scheme = scheme;
    const step = await this.begin(signal);
    if (step && !mayBeSent(step)) return undefined;
    if (step || this.#obstacles.has(scheme)) this.#tried.add(scheme);
    return step;
  }

  /** The first step of the strongest scheme that is offered, can be answered and has not been tried. */
  async another(signal: AbortSignal): Promise<Maybe> {
    for (const scheme of this.#allowed) {
      if (this.#tried.has(scheme) || ofScheme(this.#offers, scheme.name).length === 0) continue;
      this.#tried.add(this.scheme = scheme);
      const step = await this.begin(signal);
      // After a refusal, which may be of the target, the choice changes only if this scheme does better.
      if (step && !this.#wasAnyRefused) this.remember();
      if (step) return step;
    }
  }

  begin(signal: AbortSignal): Promise<Maybe> {
    const { login, target } = this.#upstream;
    const { request, habits: { nonces }, settings: { service = `HTTP/${target.host}` } } = this.#options;
    const occasion = { ...request, login, service, signal, nonces };
    return this.#ask(() => this.scheme.begin(ofScheme(this.#offers, this.scheme.name), occasion));
  }

  /** What follows `step`, if these challenges continue its login. */
  after(step: Step, challenges: readonly Challenge[], signal: AbortSignal): Promise<Maybe> {
    return this.#ask(() => step.next?.(ofScheme(challenges, this.scheme.name), signal));
  }

  remember(): void {
    this.#options.habits.scheme = this.scheme;
  }

  noteOffers(challenges: readonly Challenge[]): void {
    // One with a token is the end of a login, and leaves the other schemes out.
    if (challenges.every(({ token }) => !token)) this.#offers = this.#options.habits.offers = challenges;
  }

  noteRefusal(): void {
    const cause = this.scheme.isSystems
      ? phrase`the ticket is for another name; ${see("upstreamSpn")}`
      : "the name or password is wrong";
    this.#wasAnyRefused = true;
    if (!this.#obstacles.has(this.scheme)) this.noteObstacle(phrase`the site is forbidden, or ${cause}`);
  }

  noteObstacle(reason: Phrase): void {
    this.#obstacles.set(this.scheme, reason);
  }

  /** What the proxy offers, and what to do about it, given the challenges of its last 407. */
  explain(last: readonly Challenge[]): { offers: string; advice?: Phrase } {
    const challenges = [...this.#offers, ...last];
    const names = [...new Set(challenges.map(({ scheme }) => scheme))].slice(0, 8);
    const offers = names.length > 0 ? `it offers ${names.join(", ")}` : "it names no way to log in";
    const offered = STRONGEST_FIRST.filter(({ name }) => ofScheme(challenges, name).length > 0);
    const obstacles = offered.toReversed().map((scheme) => this.#obstacles.get(scheme) ?? "").filter(Boolean);
    const reasons = [...new Map(obstacles.map((reason) => [JSON.stringify(reason), reason])).values()];
    const others = offered.filter((scheme) => !this.#allowed.includes(scheme)).toReversed();
    const { scheme: asked } = this.#options.settings;
    const namesOthers = others.length > 0 &&
      (reasons.length === 0 || !asked || asked === "auto" && !this.#wasAnyRefused);
    const settings = joined(others.map(({ name }) => phrase`${option("upstreamAuth")} ${name}`), " or ");
    const advice = [
      ...reasons.length > 0 ? [joined(reasons, "; ")] : [],
      ...namesOthers
        ? [phrase`use ${settings}${asked === "auto" ? ", which sends the password unencrypted" : ""}`]
        : [],
    ];
    return { offers, advice: advice.length > 0 ? joined(advice, ", or ") : undefined };
  }

  /**
   * A scheme that cannot go on is no failure of the request, whose target may need no login. A bad challenge is one.
   */
  async #ask(make: () => Maybe | Promise<Maybe>): Promise<Maybe> {
    try {
      return await make();
    } catch (error) {
      if (error instanceof ProxyError && error.code === "http_protocol_error") throw error;
      this.noteObstacle(phraseOf(error));
    }
  }
}
