import { type ErrorCode, messageOf, ProxyError, usageError } from "../core/errors.ts";

const DIAL_FAILURES: Record<string, [ErrorCode, string] | undefined> = {
  ECONNREFUSED: ["connection_refused", "connection refused"],
  ECONNRESET: ["connection_terminated", "the connection was reset"],
  ETIMEDOUT: ["connection_timeout", "no answer in time"],
  ENETUNREACH: ["destination_ip_unroutable", "no route to it"],
  EHOSTUNREACH: ["destination_ip_unroutable", "no route to it"],
  EAFNOSUPPORT: ["destination_ip_unroutable", "no route to it"],
  EADDRNOTAVAIL: ["destination_ip_unroutable", "no usable local address"],
  EMFILE: ["connection_limit_reached", "out of file descriptors"],
  ENFILE: ["connection_limit_reached", "out of file descriptors"],
};

const LISTEN_FAILURES: Record<string, string | undefined> = {
  EADDRINUSE: "the port is in use; choose another",
  EACCES: "permission denied; ports below 1024 need privileges",
  EADDRNOTAVAIL: "this machine has no such address",
  NotCapable: "Deno needs --allow-net",
};

/** The errno name, or Deno's class name where it has none. */
export function codeOf(error: unknown): string {
  const { code, name } = Object(error);
  return String(code ?? name);
}

/** Native messages hold addresses, so they go to the operator only. */
export function dialError(cause: unknown): ProxyError {
  const known = DIAL_FAILURES[codeOf(cause)];
  if (known) return new ProxyError(...known, { cause });
  return new ProxyError("destination_unavailable", "the dial failed", { cause, detail: messageOf(cause) });
}

export function listenError(where: string, cause: unknown): ProxyError {
  if (cause instanceof ProxyError) return cause;
  return usageError(`cannot listen on ${where}: ${LISTEN_FAILURES[codeOf(cause)] ?? messageOf(cause)}`, cause);
}
