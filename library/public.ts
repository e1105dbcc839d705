// What every entry point with sockets exports beside serve() and connect().

export type { ConnectOptions } from "../core/connect.ts";
export { ProxyError } from "../core/errors.ts";
export type { Duplex } from "../core/network.ts";
export type { Decision, ProxyRecord, RequestInfo, ServeOptions } from "../core/options/types.ts";
export type { Tunnel } from "./connect.ts";
export type { ProxyServer } from "./serve.ts";
