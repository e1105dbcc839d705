import { readIfPath, withFilesRead } from "../../adapters/files.ts";
import { checkCertificate, checkCredentials } from "../../adapters/tls/check.ts";
import { badOption, ProxyError, reasonOf, usageError } from "../../core/errors.ts";
import type { Network } from "../../core/network.ts";
import { compile, type Config } from "../../core/options/config.ts";
import { GROUPS, SETTINGS } from "../../core/options/settings.ts";
import { entriesOf, naming, parseOptions, rejectUnknown } from "../../core/options/table.ts";
import type { ProxyOptions, ProxyRecord } from "../../core/options/types.ts";
import { size } from "../../core/options/values.ts";
import { AS_OPTIONS, option, optionOf, partsOf, phrase, see, worded } from "../../core/phrase.ts";
import { failureBehind } from "../../core/pipeline/log_entry.ts";
import { checkPackages } from "../optional.ts";
import type { ClientOptions } from "./types.ts";

const FOR_SERVERS = [...Object.keys({ ...GROUPS.Listening, ...GROUPS.Clients }), "authenticate"];

const FOR_CLIENTS = {
  ca: { parse: (value: unknown): string => SETTINGS.upstreamCa.parse(readIfPath(value)) },
  cert: { parse: (value: unknown): string => SETTINGS.tlsCert.parse(readIfPath(value)) },
  key: { parse: (value: unknown): string => SETTINGS.tlsKey.parse(readIfPath(value)) },
  maxBodySize: { parse: size },
};

export interface ClientConfig {
  readonly config: Config;
  readonly credentials: { ca?: string; cert?: string; key?: string };
  readonly maxBodySize?: number;
}

export function compileForClient(options: ClientOptions, network: Network): ClientConfig {
  const misplaced = entriesOf(options).find(([name, value]) => FOR_SERVERS.includes(name) && value !== undefined);
  if (misplaced) throw badOption(misplaced[0], "a client neither listens nor takes logins");
  rejectUnknown({ ...SETTINGS, ...FOR_CLIENTS }, entriesOf(options));
  const { onRecord, ...rest } = options;
  const own = (isOwn: boolean): object =>
    Object.fromEntries(entriesOf(rest).filter(([name]) => Object.hasOwn(FOR_CLIENTS, name) === isOwn));
  const config = compile({
    ...withFilesRead<ProxyOptions>(own(false)),
    onRecord: typeof onRecord === "function" ? (record) => onRecord(inOptionTerms(record)) : onRecord,
  }, network);
  checkPackages(config, network);
  const { ca, cert, key, maxBodySize } = parseOptions(FOR_CLIENTS, own(true));
  for (const [name, pem] of Object.entries({ ca, upstreamCa: config.settings.upstreamCa })) {
    if (pem) naming(name, () => checkCertificate(pem));
  }
  if (cert && key) checkCredentials({ cert, key }, ["cert", "key"]);
  else if (cert || key) throw usageError(phrase`${option("cert")} and ${option("key")} go together`);
  return { config, credentials: { ca, cert, key }, maxBodySize };
}

function inOptionTerms(record: ProxyRecord): ProxyRecord {
  const failure = failureBehind(record);
  return failure ? { ...record, reason: worded(reasonOf(failure), AS_OPTIONS) } : record;
}

/** Of the advice, only the option's name is added: the rest has addresses in it, and a message may reach a customer. */
export function forCaller({ code, message, status, cause, detail = "" }: ProxyError): ProxyError {
  const names = partsOf(detail).map((part) => typeof part === "object" && "addRule" in part ? "allow" : optionOf(part));
  const name = names.find(Boolean);
  return new ProxyError(code, name ? phrase`${message}; ${see(name)}` : message, { status, cause: systemCause(cause) });
}

function systemCause(cause: unknown): unknown {
  return cause instanceof ProxyError && cause.cause ? systemCause(cause.cause) : cause;
}
