/**
 * The proxy and its client without sockets: they work on any pair of web streams, on any runtime.
 *
 * @module
 */

export { connect, type ConnectOptions, type Tunnel } from "./connect.ts";
export { ProxyError } from "./errors.ts";
export type { Duplex, Network, Peer, Socket } from "./network.ts";
export type { Decision, ProxyOptions, ProxyRecord, RequestInfo } from "./options/types.ts";
export { createProxy, type ProxyHandler } from "./proxy.ts";
