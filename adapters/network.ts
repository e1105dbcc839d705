import type { Network } from "../core/network.ts";
import { resolve } from "./dns/resolve.ts";
import { serveHttp2 } from "./http2/session.ts";
import { negotiate } from "./kerberos.ts";
import { loadPac } from "./pac/sandbox.ts";
import type { Runtime } from "./runtime.ts";
import { openSpool } from "./spool.ts";
import { acceptTls, connectTls } from "./tls/handshake.ts";

export function networkOf({ dial }: Runtime): Network {
  return { resolve, dial, acceptTls, connectTls, negotiate, loadPac, openSpool, serveHttp2 };
}
