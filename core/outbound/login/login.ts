// The one challenge loop (draft §4): ask, get a 407, answer its challenge, ask again.

import { basicToken } from "../../http/basic.ts";
import { challengesIn, ofScheme } from "../../http/challenge.ts";
import type { Field } from "../../http/field_line.ts";
import type { ResponseHead } from "../../http/head.ts";
import type { Network } from "../../network.ts";
import type { Phrase } from "../../phrase.ts";
import type { Upstream } from "../upstream.ts";
import type { Account, Check, Outcome, Turn, Verdict } from "./account.ts";
import { SchemeChoice } from "./choice.ts";
import type { Habits, LoginMemory } from "./memory.ts";
import type { LoginSettings, Step } from "./scheme.ts";
import { outcomeOf } from "./verdict.ts";

const MAX_ROUNDS = 10;
const MAX_RESOURCE_LENGTH = 500;

/** One sending of a request. */
export interface Round {
  readonly fields: readonly Field[];
  /** Whether no further round is to be expected. */
  readonly isLast: boolean;
  /** Whether this round has been seen to end in a challenge, so that it needs none of the request's content. */
  readonly isRehearsal: boolean;
}

/** A request to an HTTP proxy that can be made more than once. */
export interface Repeatable {
  readonly method: string;
  /** The target, as the request line has it. */
  readonly uri: string;
  /** Sends it, and gives the head of the answer. */
  ask(round: Round): Promise<ResponseHead>;
  /** Whether `ask` failed because the proxy closed without an answer. */
  isHangUp(error: unknown): boolean;
  /** Why it cannot be made again, if that is so. */
  whyNotAgain?(): string | undefined;
  /** Reads past this challenge's content. Gives false if the connection can carry no further round. */
  stay(challenge: ResponseHead): Promise<boolean>;
  /** Replaces the connection. */
  reconnect(): Promise<void>;
  /** Runs one of the loop's own waits within the request's time. */
  within<T>(task: (signal: AbortSignal) => Promise<T>): Promise<T>;
}

export interface LoginOptions {
  settings: LoginSettings;
  memory: LoginMemory;
  network: Network;
  /** Repeats the login harmlessly, should this request work. */
  check?: Check;
  /** Set if this login is such a check, which has its turn already. */
  isCheck?: boolean;
  /** Set if an earlier request has logged the connection in. */
  isLoggedIn?: boolean;
}

/** The login for one request. */
export class UpstreamLogin {
  readonly #upstream: Upstream;
  readonly #request: Repeatable;
  readonly #options: LoginOptions;
  readonly #habits: Habits;
  readonly #choice: SchemeChoice;
  #wasChallenged = false;
  #turn: Turn | undefined;
  /** What a check has shown. */
  verdict: Verdict;
  /** Whether the connection's next request can go without credentials. */
  isLoggedIn = false;

  constructor(upstream: Upstream, request: Repeatable, options: LoginOptions) {
    const [{ method, uri }, { settings, memory, network }] = [request, options];
    this.#upstream = upstream;
    this.#request = request;
    this.#options = options;
    this.#habits = memory.habitsOf(upstream);
    this.#choice = new SchemeChoice(upstream, { settings, habits: this.#habits, request: { method, uri, network } });
  }

  /** Gives the proxy's last answer, which is a 407 if there is no more to say to it. */
  run(): Promise<ResponseHead> {
    return this.#loop().finally(() => this.#settle());
  }

  async #loop(): Promise<ResponseHead> {
    const [request, choice] = [this.#request, this.#choice];
    let step = await this.#stepAhead();
    // Of the steps on one connection: how many have been taken, and how many are known to be challenged.
    for (let round = 1, taken = 0, known = 0;; round++) {
      const response = await this.#ask(step, { isRehearsal: taken < known });
      if (response.status !== 407) return this.#notePassed(step, response);
      const next = await this.#noteChallenge(step, response);
      // Another scheme would only try the same password again.
      if (round === MAX_ROUNDS || !next && step?.hasPassword) return response;
      step = next ?? await request.within((signal) => choice.another(signal));
      if (!step || this.#isHinderedBy(request.whyNotAgain?.())) return response;

      const isTied = next !== undefined && choice.scheme.isTiedToConnection;
      const stays = isTied && await request.stay(response);
      if (isTied && !stays) {
        if (this.#isHinderedBy(taken < known && "it closes the connection in the middle of the login")) return response;
        step = await request.within((signal) => choice.begin(signal));
      }
      [taken, known] = stays ? [taken + 1, known] : [0, isTied ? taken + 1 : 0];
      if (!step || !await this.#waitForTurn(step)) return response;
      // A proxy may close after any 407, and a request that is sent into that cannot safely be sent again.
      if (!stays) await request.reconnect();
    }
  }

  /** What a 407 offers, and what to do about it. */
  explain({ fields }: ResponseHead): { offers: string; advice?: Phrase } {
    return this.#choice.explain(challengesIn(fields, "proxy-authenticate"));
  }

  /** Some proxies quote the request in their answer. */
  withoutSecrets(text: string): string {
    const { login } = this.#upstream;
    const rest = login?.secret ? text.replaceAll(basicToken(login), "***").replaceAll(login.secret, "***") : text;
    return this.#options.settings.scheme ? rest.replace(/[a-z\d+/]{24,}=*/gi, "***") : rest;
  }

  #stepAhead(): Promise<Step | undefined> | undefined {
    const { isCheck, isLoggedIn } = this.#options;
    if (isLoggedIn || !this.#choice.hasMore) return undefined;
    const mayBeSent = (step: Step): boolean =>
      !this.#isCounted(step) || !isCheck && (this.#turn = this.#account().turnAtOnce(this.#resource())) !== undefined;
    return this.#request.within((signal) => this.#choice.ahead(signal, (step) => !signal.aborted && mayBeSent(step)));
  }

  async #ask(step: Step | undefined, { isRehearsal }: { isRehearsal: boolean }): Promise<ResponseHead> {
    const isLast = step ? step.isLast === true : !this.#choice.hasMore;
    const fields: Field[] = step ? [["Proxy-Authorization", step.credentials]] : [];
    if (step && !isLast) fields.push(["Proxy-Connection", "keep-alive"]);
    try {
      return await this.#request.ask({ fields, isLast, isRehearsal });
    } catch (error) {
      // Some proxies answer a wrong password by hanging up.
      if (this.#request.isHangUp(error)) this.#settle({ verdict: "refused", blamesResource: this.#wasChallenged });
      throw error;
    }
  }

  #notePassed(step: Step | undefined, response: ResponseHead): ResponseHead {
    const { hasWorked, ...outcome } = this.#outcomeOf(response);
    this.#settle({ ...outcome, check: hasWorked ? this.#options.check : undefined });
    step?.onPassed?.();
    if (step && outcome.verdict === "accepted") this.#choice.remember();
    this.isLoggedIn = step ? this.#choice.scheme.isTiedToConnection : this.#options.isLoggedIn === true;
    return response;
  }

  /** Gives the next step, if the 407 continues the login. */
  async #noteChallenge(step: Step | undefined, response: ResponseHead): Promise<Step | undefined> {
    const [choice, challenges] = [this.#choice, challengesIn(response.fields, "proxy-authenticate")];
    const next = step && await this.#request.within((signal) => choice.after(step, challenges, signal));
    // Credentials that went unasked, in a scheme that is not offered, have not been checked.
    const wasChecked = step &&
      (this.#wasChallenged || challenges.length === 0 || ofScheme(challenges, choice.scheme.name).length > 0);
    if (next) this.#settle({ verdict: next.followsRefusal && "refused" });
    else {
      this.#settle(wasChecked ? this.#outcomeOf(response) : {});
      if (wasChecked) choice.noteRefusal();
      choice.noteOffers(challenges);
    }
    this.#wasChallenged = true;
    return next;
  }

  #outcomeOf(response: ResponseHead): ReturnType<typeof outcomeOf> {
    return outcomeOf(response, {
      isTunnel: this.#request.method === "CONNECT",
      wasChallenged: this.#wasChallenged,
      isOnlyIfCached: this.#options.isCheck === true,
      offers: this.#habits.offers,
    });
  }

  #isHinderedBy(obstacle: string | false | undefined): boolean {
    if (obstacle) this.#choice.noteObstacle(obstacle);
    return Boolean(obstacle);
  }

  async #waitForTurn(step: Step): Promise<boolean> {
    if (!this.#isCounted(step)) return true;
    if (this.#options.isCheck) this.#turn = ({ verdict }) => this.verdict = verdict;
    else {
      await this.#request.within(async (signal) => {
        const turn = await this.#account().turn(this.#resource(), signal);
        if (typeof turn === "string") this.#choice.noteObstacle(turn);
        else if (signal.aborted) turn({});
        else this.#turn = turn;
      });
    }
    return this.#turn !== undefined;
  }

  #isCounted({ hasPassword }: Step): boolean {
    return hasPassword && this.#options.settings.scheme !== undefined;
  }

  #settle(outcome: Outcome = {}): void {
    this.#turn?.(outcome);
    this.#turn = undefined;
  }

  #account(): Account {
    return this.#options.memory.accountOf(this.#choice.scheme.isSystems ? undefined : this.#upstream.login);
  }

  /** What a proxy's rules may tell apart: a host and port, or a method and path. */
  #resource(): string {
    const { method, uri } = this.#request;
    return `${method} ${uri.split("?")[0].slice(0, MAX_RESOURCE_LENGTH)}`;
  }
}
