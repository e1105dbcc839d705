// Node's private TCP handle, which lies under `net.Socket` and costs a fraction of it. Deno has one too.

import process from "node:process";

export interface Operation {
  oncomplete?(status: number): void;
  /** Keeps what is being written alive. */
  buffer?: Uint8Array;
}

/** A method gives 0, or an errno below it. */
export interface Handle {
  onconnection?(status: number, accepted?: Handle): void;
  /** May give the buffer for the next read. */
  onread?(): Uint8Array | undefined;
  useUserBuffer(buffer: Uint8Array): void;
  readStart(): number;
  readStop(): number;
  writeBuffer(operation: Operation, bytes: Uint8Array): number;
  shutdown(operation: Operation): number;
  connect(operation: Operation, address: string, port: number): number;
  connect6(operation: Operation, address: string, port: number): number;
  getpeername(into: { address?: string }): number;
  getsockname(into: { address?: string }): number;
  setNoDelay(on: boolean): number;
  setKeepAlive(on: boolean, seconds: number): number;
  unref(): void;
  reset(): number;
  close(): void;
  /** Only on Deno: opens a duplicate of the descriptor of one of its own sockets. */
  openFromRid?(rid: number): number;
}

export interface Binding {
  TCP: new (type: number) => Handle;
  TCPConnectWrap: new () => Operation;
  WriteWrap: new () => Operation;
  ShutdownWrap: new () => Operation;
  constants: { SOCKET: number };
  streamBaseState: Int32Array;
  kReadBytesOrError: number;
  kLastWriteWasAsync: number;
}

const METHODS: (keyof Handle)[] = [
  "useUserBuffer",
  "readStart",
  "readStop",
  "writeBuffer",
  "shutdown",
  "connect",
  "connect6",
  "getpeername",
  "getsockname",
  "setNoDelay",
  "setKeepAlive",
  "unref",
  "reset",
  "close",
];

let found: Binding | false | undefined;

/** Gives false if the internals are closed to us or look different, and then `net.Socket` is used. */
export function binding(): Binding | false {
  return found ??= load();
}

function load(): Binding | false {
  // Under --pending-deprecation, asking would print a warning.
  const { noDeprecation } = process;
  Reflect.set(process, "noDeprecation", true);
  try {
    const get = (process as unknown as { binding(name: string): object }).binding;
    const all = { ...get("stream_wrap"), ...get("tcp_wrap") } as Binding;
    const isWhole = [all.TCPConnectWrap, all.WriteWrap, all.ShutdownWrap].every((part) => typeof part === "function") &&
      [all.constants.SOCKET, all.streamBaseState[all.kReadBytesOrError], all.streamBaseState[all.kLastWriteWasAsync]]
        .every(Number.isInteger) &&
      METHODS.every((name) => name in all.TCP.prototype);
    return isWhole && all;
  } catch {
    return false;
  } finally {
    Reflect.set(process, "noDeprecation", noDeprecation);
  }
}
