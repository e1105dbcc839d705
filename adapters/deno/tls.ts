// When its reader is behind, the TLS of Deno's node:tls goes on taking all that comes, and then loses the end. It also
// takes a reset for an end. The remedy is private API, and does nothing if that looks different.

import type net from "node:net";
import { TLSSocket } from "node:tls";
import { getSystemErrorName } from "node:util";
import { binding, type Handle } from "../net/binding.ts";

const EOF = -4095;

type OnRead = (...args: unknown[]) => undefined;
type WithHandle = { _handle?: Handle & { _parent?: Handle } };

/** A plain socket is mended if its caller starts TLS over it. */
export function mendTls(socket: net.Socket): void {
  const start = (): void => socket instanceof TLSSocket ? mend(socket) : watchForTls(socket);
  if (socket.connecting) socket.prependOnceListener("connect", start);
  else start();
}

function mend(secured: TLSSocket): void {
  const [tcp, node] = [(secured as WithHandle)._handle?._parent, binding()];
  const feed = tcp?.onread as OnRead | undefined;
  if (!tcp || !node || !feed) return;
  const { push, _read } = secured;
  let isHeldBack = false;
  // TLS is never told to pause. The socket under it is.
  secured.push = (chunk) => {
    if (push.call(secured, chunk) || chunk === null || isHeldBack) return true;
    tcp.readStop();
    return isHeldBack = true;
  };
  secured._read = (size) => {
    if (isHeldBack && !secured.destroyed) tcp.readStart();
    isHeldBack = false;
    _read.call(secured, size);
  };
  const onread: OnRead = (...args) => {
    const errno = node.streamBaseState[node.kReadBytesOrError];
    if (errno >= 0 || errno === EOF) return feed.apply(tcp, args);
    const code = getSystemErrorName(errno);
    secured.destroy(Object.assign(new Error(`read ${code}`), { errno, code, syscall: "read" }));
  };
  Object.defineProperty(tcp, "onread", { value: onread, writable: true, configurable: true });
  // The handle looks `onread` up only when it starts to read.
  tcp.readStop();
  tcp.readStart();
}

/** TLS that takes a handle over makes itself its owner, and gives it another `onread`. */
function watchForTls(plain: net.Socket): void {
  const tcp = (plain as WithHandle)._handle;
  if (!tcp) return;
  let { onread } = tcp;
  Object.defineProperty(tcp, "onread", {
    configurable: true,
    get: () => onread,
    set(next) {
      onread = next;
      queueMicrotask(() => {
        const owners = Object.getOwnPropertySymbols(tcp).map((key) => Reflect.get(tcp, key));
        const secured = owners.find((owner) => owner instanceof TLSSocket);
        if (secured && Object.getOwnPropertyDescriptor(tcp, "onread")!.set) mend(secured);
      });
    },
  });
}
