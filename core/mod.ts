/**
 * The proxy without sockets: it serves any pair of web streams, on any runtime.
 *
 * @module
 */

export { ProxyError } from "./errors.ts";
export type { Duplex, Network, Peer, Socket } from "./network.ts";
export type { Decision, ProxyOptions, ProxyRecord, RequestInfo } from "./options/types.ts";
export { createProxy, type ProxyHandler } from "./proxy.ts";
