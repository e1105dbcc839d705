// What every entry point with sockets exports beside its functions.

export type { ConnectOptions, Tunnel } from "../core/connect.ts";
export { ProxyError } from "../core/errors.ts";
export type { Duplex, Network } from "../core/network.ts";
export type { Decision, ProxyRecord, RequestInfo, ServeOptions } from "../core/options/types.ts";
export type { EmbeddedOptions, EmbeddedProxy } from "./embedded.ts";
export type { ProxyServer } from "./serve.ts";
