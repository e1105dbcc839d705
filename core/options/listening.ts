import { usageError } from "../errors.ts";
import { option, phrase } from "../phrase.ts";
import { type Address, isLoopback, isUnspecified } from "../policy/address.ts";
import type { IsOwnPort } from "../policy/policy.ts";
import type { Config } from "./config.ts";
import { LISTENING, SETTINGS } from "./settings.ts";
import { entriesOf, parseOptions, rejectUnknown } from "./table.ts";
import type { ServeOptions } from "./types.ts";
import type { Endpoint } from "./values.ts";

export interface Listening {
  readonly listen: Endpoint;
  readonly admin?: Endpoint;
  readonly reusePort: boolean;
}

/** Parts the options that are fixed at start-up from those that a reload may change. */
export function splitOptions(options: ServeOptions): { listening: Listening; rest: object } {
  rejectUnknown({ ...LISTENING, ...SETTINGS }, entriesOf(options));
  const { listen, port, admin, reusePort, ...rest } = options;
  if (listen !== undefined && port !== undefined) {
    throw usageError(phrase`${option("listen")} and ${option("port")} say the same; give one of them`);
  }
  const parsed = parseOptions(LISTENING, { listen, port, admin, reusePort });
  return {
    listening: { listen: parsed.port ?? parsed.listen, admin: parsed.admin, reusePort: !!parsed.reusePort },
    rest,
  };
}

export function refuseOpenProxy({ address }: Endpoint, config: Config): void {
  if (!isOpenProxy(address, config)) return;
  throw usageError(
    phrase`listening on ${address.text} would make an open proxy; say who may use it with ${option("user")}, ${
      option("allowClient")
    } or ${option("tlsClientCa")}`,
  );
}

export function isOpenProxy(listening: Address, config: Config): boolean {
  return !isLoopback(listening) && !config.needsLogin && !config.clients && !config.tls?.clientCa;
}

/** `isLocal` is asked only about a port of ours, and anew each time, as a machine's addresses change. */
export function ownPorts(
  bound: (port: number) => readonly Endpoint[],
  isLocal: (address: string) => boolean,
): IsOwnPort {
  const reaches = (address: Address, listener: Address): boolean =>
    isUnspecified(address) || address.text === listener.text ||
    isUnspecified(listener) && (isLoopback(address) || isLocal(address.text));
  return (address, port) =>
    bound(port).some((listener) => listener.port === port && reaches(address, listener.address));
}
