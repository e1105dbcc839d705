import { AS_FLAGS, AS_OPTIONS, option, type Phrase, phrase, see, worded } from "./phrase.ts";

/** The RFC 9209 error types that Underpass reports, each with its usual status. */
const STATUS_OF = {
  http_request_error: 400,
  http_request_denied: 403,
  destination_ip_prohibited: 403,
  proxy_internal_error: 500,
  proxy_configuration_error: 500,
  dns_error: 502,
  destination_ip_unroutable: 502,
  destination_unavailable: 502,
  connection_refused: 502,
  connection_terminated: 502,
  tls_protocol_error: 502,
  tls_certificate_error: 502,
  http_protocol_error: 502,
  http_response_incomplete: 502,
  http_response_body_size: 502,
  proxy_loop_detected: 502,
  connection_limit_reached: 503,
  dns_timeout: 504,
  connection_timeout: 504,
  connection_read_timeout: 504,
} as const;

/** An RFC 9209 proxy error type. */
export type ErrorCode = keyof typeof STATUS_OF;

export function isErrorCode(text: string): text is ErrorCode {
  return Object.hasOwn(STATUS_OF, text);
}

/** What a step had found out when it failed, for the record. */
export interface Findings {
  readonly rule?: string;
  readonly wouldDeny?: true;
  readonly tag?: string;
  readonly upstream?: string;
}

/** What is wrong with a message, where that is more than a slip in its syntax. */
export type Fault = "cut short" | "too large";

interface ErrorDetails {
  fault?: Fault;
  found?: Findings;
  status?: number;
  cause?: unknown;
  detail?: Phrase;
  receivedStatus?: number;
}

/** Each message before it was worded. They are kept here, as a printed error would show a property. */
const phrases = new WeakMap<object, Phrase>();

/** Every failure that Underpass throws, records or reports to a client. */
export class ProxyError extends Error {
  override readonly name = "ProxyError";
  /** What kind of failure this is. */
  readonly code: ErrorCode;
  /** The HTTP status that goes with it. From `connect()`, the status that the proxy answered. */
  readonly status: number;
  /** @internal For the operator only. `message` goes to the client, so addresses, paths and advice belong here. */
  readonly detail?: Phrase;
  /** @internal Set when the next proxy refused: the status it answered. */
  readonly receivedStatus?: number;
  /** @internal */
  readonly found?: Findings;
  /** @internal */
  declare readonly fault?: Fault;

  constructor(code: ErrorCode, message: Phrase, details: ErrorDetails = {}) {
    super(worded(message ?? "", AS_OPTIONS), details.cause === undefined ? undefined : { cause: details.cause });
    if (typeof message === "object") phrases.set(this, message);
    this.code = code;
    this.status = details.status ?? STATUS_OF[code];
    if (details.detail) this.detail = details.detail;
    if (details.fault) this.fault = details.fault;
    if (details.found) this.found = details.found;
    if (details.receivedStatus) this.receivedStatus = details.receivedStatus;
  }
}

export function messageOf(error: unknown): string {
  if (error instanceof Error) return error.message;
  return typeof error === "string" ? error : "no reason given";
}

export function phraseOf(error: unknown): Phrase {
  return phrases.get(Object(error)) ?? messageOf(error);
}

export function asProxyError(error: unknown): ProxyError {
  if (error instanceof ProxyError) return error;
  return new ProxyError("proxy_internal_error", "the proxy failed", { cause: error, detail: messageOf(error) });
}

/** Whether the proxy or its embedder is to blame, and no peer. */
export function isOwnFault(error: unknown): error is ProxyError {
  return error instanceof ProxyError && error.code === "proxy_internal_error";
}

/** Whether this process has run out of something, which says nothing about any peer. */
export function isOwnShortage(error: unknown): boolean {
  return error instanceof ProxyError && error.code === "connection_limit_reached";
}

/** The client's message and the operator's detail, as one sentence. */
export function reasonOf(error: ProxyError): Phrase {
  return error.detail ? phrase`${phraseOf(error)}; ${error.detail}` : phraseOf(error);
}

/** The same, as a server's records have it. */
export function fullReason(error: ProxyError): string {
  return worded(reasonOf(error), AS_FLAGS);
}

/** The same failure, with the action that failed in front of it. */
export function withContext(context: Phrase, error: unknown): ProxyError {
  const known = asProxyError(error);
  return new ProxyError(known.code, phrase`${context}: ${phraseOf(known)}`, known);
}

export function withFindings(error: unknown, found: Findings): ProxyError {
  const known = asProxyError(error);
  const { code, status, cause, detail, receivedStatus } = known;
  return new ProxyError(code, phraseOf(known), { status, cause, detail, receivedStatus, found });
}

export function badRequest(message: string): ProxyError {
  return new ProxyError("http_request_error", message);
}

export function connectionLost(cause?: unknown): ProxyError {
  return new ProxyError("connection_terminated", "the connection was reset", { cause });
}

export function throwLost(cause: unknown): never {
  throw connectionLost(cause);
}

export function noAnswer(): ProxyError {
  return new ProxyError("connection_timeout", "no answer in time", { detail: see("connectTimeout") });
}

/** A bad option, flag or file. */
export function usageError(message: Phrase, cause?: unknown): ProxyError {
  return new ProxyError("proxy_configuration_error", message, { cause });
}

export function badOption(name: string, problem: Phrase, cause?: unknown): ProxyError {
  return usageError(phrase`${option(name)}: ${problem}`, cause);
}

export function couldNotConnect(target: string, error: unknown): ProxyError {
  return withContext(phrase`could not connect${{ long: ` to ${target}`, short: "" }}`, error);
}

export function ignore(): void {}
