// Answers the command's DNS. An address is made up here; only SRV and TXT are ever asked for further on.

import { Buffer } from "node:buffer";
import type dgram from "node:dgram";
import dnsPacket, { type Answer, type Packet, type Question } from "dns-packet";
import { ignore } from "../../../core/errors.ts";
import { Channel } from "../../../core/io/channel.ts";
import { type Grammar, parserFor, uint } from "../../../core/io/parser.ts";
import type { Socket } from "../../../core/network.ts";
import { isLoopbackHost, parseHost } from "../../../core/policy/target.ts";

const MAX_PENDING = 256;
const MAX_CONNECTIONS = 64;
const CONNECTION_MS = 30_000;
const MAX_UDP_BYTES = 512;
const RCODES = { NOERROR: 0, SERVFAIL: 2, NXDOMAIN: 3, REFUSED: 5 };

/** Records, or why there are none. */
export type Answers = Answer[] | keyof typeof RCODES;

export interface Zone {
  addressOf(name: string): Promise<string | undefined>;
  nameOf(address: string): string | undefined;
  lookUp(question: { name: string; type: "SRV" | "TXT" }): Promise<Answers>;
}

export class DnsServer {
  readonly #zone: Zone;
  #pending = 0;
  #connections = 0;

  constructor(zone: Zone) {
    this.#zone = zone;
  }

  serveUdp(socket: dgram.Socket): void {
    socket.on("message", (query, from) => {
      this.#respond(query).then((response) => {
        const isTooLong = dnsPacket.encodingLength(response) > MAX_UDP_BYTES;
        const flags = response.flags! | dnsPacket.TRUNCATED_RESPONSE;
        socket.send(
          dnsPacket.encode(isTooLong ? { ...response, flags, answers: [] } : response),
          from.port,
          from.address,
        );
      }).catch(ignore);
    });
  }

  async serveTcp(socket: Socket): Promise<void> {
    const channel = new Channel(socket);
    if (this.#connections === MAX_CONNECTIONS) return channel.close(true);
    this.#connections++;
    const timer = setTimeout(() => channel.close(), CONNECTION_MS);
    try {
      for (let query; (query = await channel.parse(parserFor(framed())));) {
        await channel.write(dnsPacket.streamEncode(await this.#respond(query)));
      }
    } catch {
      // What is no query gets no answer.
    }
    clearTimeout(timer);
    channel.close();
    this.#connections--;
  }

  /** Rejects for what is no query, and for one too many, which the resolver will send again. */
  async #respond(query: Buffer): Promise<Packet> {
    const { type, id, questions: [question] = [] } = dnsPacket.decode(query);
    if (type !== "query" || !question || this.#pending === MAX_PENDING) throw new Error("no answer");
    this.#pending++;
    const answers = await answer(question, this.#zone).finally(() => this.#pending--);
    const rcode = Array.isArray(answers) ? RCODES.NOERROR : RCODES[answers];
    return {
      type: "response",
      id,
      flags: dnsPacket.RECURSION_DESIRED | dnsPacket.RECURSION_AVAILABLE | rcode,
      questions: [question],
      answers: Array.isArray(answers) ? answers.map((record) => ({ ...record, name: question.name })) : [],
    };
  }
}

async function answer({ name: asked, type }: Question, zone: Zone): Promise<Answers> {
  const host = parseHost(asked);
  if (!host || host.address) return "NXDOMAIN";
  const name = host.host;
  if (/\.(?:in-addr|ip6)\.arpa$/.test(name)) {
    const data = zone.nameOf(name.split(".").slice(0, -2).reverse().join("."));
    return !data ? "NXDOMAIN" : type === "PTR" ? [{ type, name, data }] : [];
  }
  if (isLoopbackHost(host)) return type === "A" ? [{ type, name, data: "127.0.0.1" }] : [];
  if (type === "SRV" || type === "TXT") return zone.lookUp({ name, type });
  const data = await zone.addressOf(name);
  return !data ? "SERVFAIL" : type === "A" ? [{ type, name, data }] : [];
}

function* framed(): Grammar<Buffer> {
  return Buffer.from(yield uint(yield 2));
}
