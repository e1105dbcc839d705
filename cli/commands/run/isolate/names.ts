// The DNS server inside. It gives each name a loopback address of its own, and never forwards a query.

import dgram from "node:dgram";
import { once } from "node:events";
import dnsPacket, { type Packet } from "dns-packet";
import { ignore } from "../../../../core/errors.ts";
import { addressFromBytes } from "../../../../core/policy/address.ts";
import { isLoopbackHost, parseHost } from "../../../../core/policy/target.ts";

/** Beyond this, the name that was asked for longest ago stops listening until it is asked for again. */
const MAX_SOCKETS = 4096;
/** 127.128.0.0/9. An address is never given to a second name. */
const ADDRESSES = 2 ** 23 - 2;
const NXDOMAIN = 3;

interface NameOptions {
  socketsPerName: number;
  onLookup(name: string): void;
  /** Starts listening for `name`, and gives the function that stops. */
  open(address: string, name: string): Promise<() => void>;
}

export async function answerNames({ socketsPerName, onLookup, open }: NameOptions): Promise<void> {
  const names = new Map<string, { address: string; opened: Promise<() => void> }>();
  let given = 0;

  async function addressOf(name: string): Promise<string | undefined> {
    let entry = names.get(name);
    if (!entry) {
      if (given === ADDRESSES) return undefined;
      given++;
      const address = addressFromBytes([127, 128 | given >> 16, given >> 8 & 255, given & 255]).text;
      entry = { address, opened: open(address, name) };
      onLookup(name);
    }
    names.delete(name);
    names.set(name, entry);
    if (names.size * socketsPerName > MAX_SOCKETS) {
      const [[oldest, { opened }]] = names;
      names.delete(oldest);
      opened.then((close) => close());
    }
    await entry.opened;
    return entry.address;
  }

  async function respond({ id, questions: [question] = [] }: Packet): Promise<Packet> {
    const host = parseHost(question.name);
    const isName = host && !host.address && !host.host.endsWith(".arpa");
    const address = !isName ? undefined : isLoopbackHost(host) ? "127.0.0.1" : await addressOf(host.host);
    return {
      type: "response",
      id,
      flags: dnsPacket.RECURSION_DESIRED | dnsPacket.RECURSION_AVAILABLE | (address ? 0 : NXDOMAIN),
      questions: [question],
      answers: address && question.type === "A" ? [{ type: "A", name: question.name, ttl: 0, data: address }] : [],
    };
  }

  const server = dgram.createSocket("udp4").on("message", async (query, from) => {
    try {
      server.send(dnsPacket.encode(await respond(dnsPacket.decode(query))), from.port, from.address);
    } catch {
      // What is no query gets no answer.
    }
  });
  await once(server.bind(53, "127.0.0.1"), "listening");
  server.on("error", ignore);
}
