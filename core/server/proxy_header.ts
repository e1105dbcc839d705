import { badRequest, type ProxyError } from "../errors.ts";
import { type Grammar, line, uint } from "../io/parser.ts";
import { type Address, addressFromBytes, parseAddress } from "../policy/address.ts";
import { parsePort } from "../policy/target.ts";

const V1_START = "PROXY ";
const V1_MAX_BYTES = 107;
const V2_SIGNATURE = "\r\n\r\n\0\r\nQUIT\n";
const V2_COMMAND = { local: 0x20, proxy: 0x21 };
/** By the protocol byte: TCP over IPv4 and over IPv6. */
const V2_ADDRESS_BYTES: Record<number, number | undefined> = { 0x11: 4, 0x21: 16 };
/** Unspecified, UDP and Unix sockets: none names a TCP client. */
const V2_WITHOUT_ADDRESS = [0, 0x12, 0x22, 0x31, 0x32];
/** The format allows 65535. Extensions seen in practice take a few hundred. */
const V2_MAX_BYTES = 4096;

/** Reads a PROXY protocol header, v1 or v2. There is no `source` when the balancer speaks for itself. */
export function* proxyHeader(): Grammar<{ source?: Address }> {
  const first = String.fromCharCode((yield 1)[0]);
  const signature = [V1_START, V2_SIGNATURE].find((candidate) => candidate[0] === first);
  if (!signature) throw missing();
  for (const expected of signature.slice(1)) {
    if ((yield 1)[0] !== expected.charCodeAt(0)) throw missing();
  }
  return { source: yield* (signature === V1_START ? version1() : version2()) };
}

function* version1(): Grammar<Address | undefined> {
  const [protocol, ...fields] = (yield* line(V1_MAX_BYTES - V1_START.length - 2))?.split(" ") ?? [];
  if (protocol === "UNKNOWN") return undefined;
  const addresses = fields.slice(0, 2).map((text) =>
    protocol === (text.includes(":") ? "TCP6" : "TCP4") ? parseAddress(text) : undefined
  );
  if (fields.length !== 4 || [...addresses, ...fields.slice(2).map(parsePort)].includes(undefined)) throw malformed();
  return addresses[0];
}

function* version2(): Grammar<Address | undefined> {
  const [command, protocol] = yield 2;
  const length = uint(yield 2);
  if (!Object.values(V2_COMMAND).includes(command) || length > V2_MAX_BYTES) throw malformed();
  const body = yield length;
  if (command === V2_COMMAND.local || V2_WITHOUT_ADDRESS.includes(protocol)) return undefined;
  const width = V2_ADDRESS_BYTES[protocol];
  if (!width || length < 2 * width + 4) throw malformed();
  return addressFromBytes(body.subarray(0, width));
}

function missing(): ProxyError {
  return badRequest("a connection from a balancer must begin with a PROXY header");
}

function malformed(): ProxyError {
  return badRequest("the PROXY header is malformed");
}
