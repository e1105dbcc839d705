import { readIfPath, withFilesRead } from "../../adapters/files.ts";
import { checkCertificate } from "../../adapters/tls/check.ts";
import { ProxyError, usageError } from "../../core/errors.ts";
import type { Network } from "../../core/network.ts";
import { compile, type Config } from "../../core/options/config.ts";
import { GROUPS, SETTINGS } from "../../core/options/settings.ts";
import { entriesOf, naming, rejectUnknown } from "../../core/options/table.ts";
import type { ProxyOptions, ProxyRecord, TextFile } from "../../core/options/types.ts";

type ForServers =
  | "allowClient"
  | "user"
  | "users"
  | "authKeepAlive"
  | "authenticate"
  | "socks"
  | "http2"
  | "tlsCert"
  | "tlsKey"
  | "tlsClientCa"
  | "proxyProtocol";

/** The options of `serve()`, less those for listening and logins. */
export interface ClientOptions extends Omit<ProxyOptions<string | TextFile>, ForServers> {
  /** PEM or a path: the certificates that `https://` targets are verified with, in place of the runtime's. */
  ca?: string | TextFile | undefined;
}

const FOR_SERVERS = [...Object.keys({ ...GROUPS.Listening, ...GROUPS.Clients }), "authenticate"];

export function compileForClient(options: ClientOptions, network: Network): { config: Config; ca?: string } {
  const misplaced = entriesOf(options).find(([name, value]) => FOR_SERVERS.includes(name) && value !== undefined);
  if (misplaced) throw usageError(`\`${misplaced[0]}\`: a client neither listens nor takes logins`);
  rejectUnknown({ ...SETTINGS, ca: SETTINGS.upstreamCa }, entriesOf(options));
  const { ca: given, onRecord, ...rest } = options;
  const config = compile({
    ...withFilesRead<ProxyOptions>(rest),
    onRecord: typeof onRecord === "function" ? (record) => onRecord(inOptionTerms(record)) : onRecord,
  }, network);
  const ca = given === undefined ? undefined : naming("ca", () => SETTINGS.upstreamCa.parse(readIfPath(given)));
  for (const [name, pem] of Object.entries({ ca, upstreamCa: config.settings.upstreamCa })) {
    if (pem) naming(name, () => checkCertificate(pem));
  }
  return { config, ca };
}

const FLAG = /(?<= )--([a-z][a-z-]+)/g;

function optionFor(_: string, flag: string): string {
  return `\`${flag.replace(/-(.)/g, (_, letter) => letter.toUpperCase())}\``;
}

function inOptionTerms(record: ProxyRecord): ProxyRecord {
  return record.reason ? { ...record, reason: record.reason.replace(FLAG, optionFor) } : record;
}

/** Of the advice, only the option's name is added: the rest has addresses in it, and a message may reach a customer. */
export function forCaller({ code, message, status, cause, detail }: ProxyError): ProxyError {
  const option = detail?.match(FLAG)?.[0].replace(/--(.*)/, optionFor);
  return new ProxyError(code, option ? `${message}; see ${option}` : message, { status, cause });
}
