// The one login loop, for a tunnel and for a plain request.

import { remember } from "../../bounded.ts";
import { messageOf, ProxyError } from "../../errors.ts";
import { basicToken, type Login } from "../../http/basic.ts";
import type { Field } from "../../http/field_line.ts";
import { fieldValue, type ResponseHead } from "../../http/head.ts";
import type { Network } from "../../network.ts";
import type { Target } from "../../policy/target.ts";
import { decodeUtf8, fromBytes, toBytes } from "../../text.ts";
import type { Upstream } from "../upstream.ts";
import { Account, HOLD_MINUTES, type Settle } from "./account.ts";
import { authenticate, NEGOTIATE, parseChallenge } from "./ntlm.ts";

export const SCHEMES = ["basic", "ntlm", "negotiate"] as const;
export type Scheme = typeof SCHEMES[number];

/** `decide` can name any number of upstreams. */
const MAX_ACCOUNTS = 1024;
const HELD = `a login was refused, and lest the account be locked it is not tried here for ${HOLD_MINUTES} minutes ` +
  "or until a reload; check the password, and that this site is not forbidden";

/** How to log in to upstreams, and what is known of their accounts. */
export interface LoginSettings {
  /** Without one, Basic goes with the first request, and its failures are not counted. */
  readonly scheme?: Scheme;
  readonly service?: string;
  readonly network: Network;
  readonly accounts: Map<string, Account>;
}

/** Sends the first message of a login with a request that does no harm, and gives the answer. */
export interface Opening {
  ask(fields: Field[]): Promise<ResponseHead>;
  /** Reads past the content of that answer. */
  skip(response: ResponseHead): Promise<void>;
}

/** The login on one connection to an HTTP proxy. */
export class UpstreamLogin {
  readonly #settings: LoginSettings;
  readonly #upstream: Upstream;
  readonly #site: string;
  readonly #isRepeat: boolean;
  #authorization: string | undefined;
  #settle: Settle | undefined;
  /** Why no login is sent. The request goes all the same: its site may need none. */
  #obstacle: string | undefined;
  /** Whether the connection can carry further requests. */
  lasts: boolean;

  constructor(
    settings: LoginSettings,
    upstream: Upstream,
    { target, isRepeat = false }: { target: Target; isRepeat?: boolean },
  ) {
    this.#settings = settings;
    this.#upstream = upstream;
    this.#site = target.host;
    this.#isRepeat = isRepeat;
    this.lasts = (settings.scheme ?? "basic") === "basic";
  }

  /** For the request itself. */
  get fields(): Field[] {
    return this.#authorization ? [["Proxy-Authorization", this.#authorization]] : [];
  }

  /** Makes `fields`. If the proxy's answer to the opening is its last word, that is given. */
  async prepare(opening: Opening, signal: AbortSignal): Promise<ResponseHead | undefined> {
    const { scheme, network } = this.#settings;
    const { login, target } = this.#upstream;
    const service = this.#settings.service ?? `HTTP/${target.host}`;
    if (scheme === "negotiate") {
      await network.negotiate!(service, { signal }).then(
        (token) => this.#authorization = `Negotiate ${token}`,
        (error) => this.#obstacle = messageOf(error),
      );
    } else if (!login) return undefined;
    else if (scheme === "ntlm") {
      const response = await opening.ask([["Proxy-Authorization", ntlm(NEGOTIATE)], [
        "Proxy-Connection",
        "keep-alive",
      ]]);
      const challenge = response.status === 407 && challengeIn(response);
      if (!challenge || !await this.#takeTurn(signal)) return response;
      await opening.skip(response);
      const credentials = { username: decodeUtf8(login.name), password: decodeUtf8(login.secret) };
      this.#authorization = ntlm(authenticate(challenge, credentials, { service }));
      this.lasts = true;
    } else if (scheme ? await this.#takeTurn(signal) : !this.#account({ onlyIfKnown: true })?.withholdsBasic) {
      this.#authorization = `Basic ${basicToken(login)}`;
    }
  }

  /** Takes note of the answer to the request itself, or without one that none will come. */
  noteAnswer(response?: ResponseHead, again?: () => Promise<unknown>): void {
    const offered = response?.status === 407 ? schemesIn(response).map((name) => name.toLowerCase()) : undefined;
    if (offered && !this.#settings.scheme && this.#upstream.login) {
      this.#account()!.withholdsBasic = offered.length > 0 && !offered.includes("basic");
    }
    this.#settle?.(response && !offered, again);
    this.#settle = undefined;
    // NTLM has logged the connection in.
    if (this.#settings.scheme === "ntlm" && !offered) this.#authorization = undefined;
  }

  /** What a 407 offers, and what to do about it. */
  explain(response: ResponseHead): { offers: string; advice?: string } {
    const { scheme } = this.#settings;
    const names = schemesIn(response);
    const usable = SCHEMES.filter((known) => names.some((name) => name.toLowerCase() === known));
    const offers = names.length > 0 ? `it offers ${names.join(", ")}` : "it names no way to log in";
    const flags = usable.map((other) => `--upstream-auth ${other}`).join(" or ");
    if (!usable.includes(scheme ?? "basic")) return { offers, advice: flags ? `use ${flags}` : undefined };
    if (this.#obstacle) return { offers, advice: this.#obstacle };
    if (scheme === "negotiate") {
      return { offers, advice: "the site is forbidden, or the ticket is for another name; see --upstream-spn" };
    }
    if (!this.#upstream.login) return { offers, advice: "put a name and password in the proxy's URL" };
    return {
      offers,
      advice: `the site is forbidden, or the name or password is wrong${
        usable.length > 1 && !scheme ? `, or use ${flags}` : ""
      }`,
    };
  }

  /** Some proxies quote the request in their answer. */
  withoutSecrets(text: string): string {
    const { login } = this.#upstream;
    const rest = login?.secret ? text.replaceAll(basicToken(login), "***").replaceAll(login.secret, "***") : text;
    return this.#settings.scheme ? rest.replace(/[a-z\d+/]{24,}=*/gi, "***") : rest;
  }

  async #takeTurn(signal: AbortSignal): Promise<boolean> {
    this.#settle = await this.#account()!.turn(this.#site, { isRepeat: this.#isRepeat });
    if (!this.#settle) this.#obstacle = HELD;
    signal.throwIfAborted();
    return this.#settle !== undefined;
  }

  #account({ onlyIfKnown = false } = {}): Account | undefined {
    const { accounts } = this.#settings;
    if (onlyIfKnown && accounts.size === 0) return undefined;
    const key = keyOf(this.#upstream.label, this.#upstream.login!);
    if (!onlyIfKnown) remember(accounts, MAX_ACCOUNTS, key, accounts.get(key) ?? new Account());
    return accounts.get(key);
  }
}

function keyOf(label: string, login: Login): string {
  return `${label} ${basicToken(login)}`;
}

function ntlm(message: Uint8Array): string {
  return `NTLM ${btoa(fromBytes(message))}`;
}

/** Each begins with its scheme's name. A parameter after a comma begins with a name and "=" (RFC 9110 §11.3). */
function challengesIn({ fields }: ResponseHead): string[] {
  const list = (fieldValue(fields, "proxy-authenticate") ?? "").replace(/"(?:[^"\\]|\\.)*"?/g, '""').split(",");
  return list.map((item) => item.trim()).filter((item) => /^[\w-]{1,20}(?: +[^= ]|$)/.test(item));
}

function schemesIn(response: ResponseHead): string[] {
  return [...new Set(challengesIn(response).map((challenge) => challenge.split(" ")[0]))].slice(0, 8);
}

function challengeIn(response: ResponseHead): ReturnType<typeof parseChallenge> | undefined {
  const token = challengesIn(response).map((text) => /^NTLM +(\S+)$/i.exec(text)?.[1]).find(Boolean);
  if (!token) return undefined;
  let bytes: Uint8Array;
  try {
    bytes = toBytes(atob(token));
  } catch {
    throw new ProxyError("http_protocol_error", "its NTLM challenge is not base64");
  }
  return parseChallenge(bytes);
}
