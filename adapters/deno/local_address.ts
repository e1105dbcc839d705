// Whether an address is this machine's, without listing interfaces, which would need --allow-sys.

import dgram from "node:dgram";
import { once } from "node:events";
import { ignore } from "../../core/errors.ts";
import { codeOf } from "../errors.ts";
import { isInterfaceAddress } from "../net/dial.ts";

let probe: dgram.Socket | undefined;

/** With Linux's `ip_nonlocal_bind`, any address can be bound. But only a local one can be a socket's multicast interface. */
export async function openProbe(): Promise<void> {
  if (probe || Deno.build.os !== "linux" || Deno.permissions.querySync({ name: "net" }).state !== "granted") return;
  const socket = dgram.createSocket("udp4").unref();
  await once(socket.bind(0, "127.0.0.1"), "listening").then(() => probe = socket, ignore);
}

/** When in doubt it says yes, which only ever refuses more. */
export function isLocal(address: string): boolean {
  try {
    Deno.listen({ hostname: address, port: 0 }).close();
    if (address.includes(":")) {
      return Deno.permissions.querySync({ name: "sys" }).state !== "granted" || isInterfaceAddress(address);
    }
    probe?.setMulticastInterface(address);
    return true;
  } catch (error) {
    return codeOf(error) !== "EADDRNOTAVAIL" && codeOf(error) !== "EINVAL";
  }
}
