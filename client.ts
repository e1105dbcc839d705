/**
 * A `fetch`, HTTP agents and sockets that go through the proxy's rules, guard and upstreams, in the same process.
 *
 * @module
 */

import { runtime } from "./adapters/current.ts";
import { createClientOn } from "./library/client/client.ts";
import type { Client, ClientOptions } from "./library/client/types.ts";

export { ProxyError } from "./core/errors.ts";
export type { Decision, ProxyRecord, RequestInfo } from "./core/options/types.ts";
export type { Client, ClientOptions };

/** Makes a client. A bad option rejects at once, and names itself. */
export function createClient(options: ClientOptions = {}): Promise<Client> {
  return createClientOn(runtime, options);
}
