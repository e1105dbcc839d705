import { ProxyError } from "../errors.ts";
import { type Grammar, uint } from "../io/parser.ts";
import { see } from "../phrase.ts";
import { concat, fromBytes } from "../text.ts";

/** With record headers. Hellos with post-quantum key shares are about 2 KB. */
const MAX_HELLO_BYTES = 32 * 1024;
export const HANDSHAKE_RECORD = 0x16;
const CLIENT_HELLO = 1;
const SERVER_NAME_EXTENSION = 0;

export interface ClientHello {
  serverName?: string;
  /** The records as they came, to be sent on. */
  bytes: Uint8Array;
}

export function notTls(problem: string): ProxyError {
  return new ProxyError("http_request_denied", `this port requires TLS, but ${problem}`, {
    detail: see("requireTls"),
    found: { rule: "require-tls" },
  });
}

/** Reads a ClientHello (RFC 8446 §4.1.2), which may be spread over any number of records. */
export function* clientHello(): Grammar<ClientHello> {
  const wire: Uint8Array[] = [];
  const fragments: Uint8Array[] = [];
  let wireBytes = 0;
  let gathered = 0;
  let needed = Infinity;
  while (gathered < needed) {
    const type = yield 1;
    if (type[0] !== HANDSHAKE_RECORD) throw notTls("the client sent something else");
    const header = yield 4;
    const length = uint(header.subarray(2));
    wireBytes += 5 + length;
    if (header[0] !== 3 || length === 0) throw notTls("the client sent something else");
    if (wireBytes > MAX_HELLO_BYTES) throw notTls(`the hello has more than ${MAX_HELLO_BYTES} bytes`);
    const fragment = yield length;
    wire.push(type, header, fragment);
    fragments.push(fragment);
    gathered += length;
    if (fragments[0][0] !== CLIENT_HELLO) throw notTls("the first message is no ClientHello");
    if (needed === Infinity && gathered >= 4) needed = 4 + uint(concat(fragments).subarray(1, 4));
  }
  if (gathered > needed) throw notTls("the hello is malformed");
  return { serverName: serverNameIn(concat(fragments).subarray(4)), bytes: concat(wire) };
}

function serverNameIn(body: Uint8Array): string | undefined {
  const hello = new Cursor(body);
  hello.take(2 + 32); // version, random
  hello.vector(1); // session id
  hello.vector(2); // cipher suites
  hello.vector(1); // compression methods
  if (hello.atEnd) return undefined;
  const extensions = hello.lastVector(2);
  let serverName: string | undefined;
  while (!extensions.atEnd) {
    const type = uint(extensions.take(2));
    const data = extensions.vector(2);
    if (type !== SERVER_NAME_EXTENSION) continue;
    // With two names, the server might choose the one that was not checked.
    const names = data.lastVector(2);
    if (serverName !== undefined || names.take(1)[0] !== 0) throw notTls("the hello is malformed");
    serverName = fromBytes(names.lastVector(2).rest);
  }
  return serverName;
}

class Cursor {
  rest: Uint8Array;

  constructor(bytes: Uint8Array) {
    this.rest = bytes;
  }

  get atEnd(): boolean {
    return this.rest.length === 0;
  }

  take(count: number): Uint8Array {
    if (count > this.rest.length) throw notTls("the hello is malformed");
    const taken = this.rest.subarray(0, count);
    this.rest = this.rest.subarray(count);
    return taken;
  }

  /** Bytes preceded by their length. */
  vector(lengthBytes: number): Cursor {
    return new Cursor(this.take(uint(this.take(lengthBytes))));
  }

  lastVector(lengthBytes: number): Cursor {
    const vector = this.vector(lengthBytes);
    if (!this.atEnd) throw notTls("the hello is malformed");
    return vector;
  }
}
