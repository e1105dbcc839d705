// One question to the operator's DNS servers. Not node:dns, whose resolver differs by runtime: on Deno it reads the
// hosts file, refuses a name with "_" and never asks a second server, and none of them moves on after a SERVFAIL.

import { Buffer } from "node:buffer";
import dgram from "node:dgram";
import net from "node:net";
import { clearTimeout, setTimeout } from "node:timers";
import dnsPacket, { type Answer, type Packet } from "dns-packet";
import { ProxyError } from "../../core/errors.ts";
import { parseTarget, type Target } from "../../core/policy/target.ts";
import { codeOf } from "../errors.ts";

/** After this long without an answer, the next server is asked too. Each is asked `ROUNDS` times at most. */
const NEXT_SERVER_MS = 1000;
const ROUNDS = 4;
const LAST_ANSWER_MS = 3000;
const MAX_MESSAGE_BYTES = 65_535;
const MAX_ALIASES = 16;

interface Question {
  name: string;
  type: "A" | "AAAA" | "SRV" | "TXT";
}

type Response = Packet & { rcode?: string; flag_tc?: boolean };

/** A question to one server, which can be sent again. */
interface Attempt {
  send(): void;
  close(): void;
}

interface Listener {
  onAnswer(records: Answer[]): void;
  onFailure(problem: string): void;
}

/** Gives the first server's answer to come, which may be "none". Nothing here keeps the process alive. */
export function query(question: Question, servers: readonly string[], signal: AbortSignal): Promise<Answer[]> {
  return new Promise((resolve, reject) => {
    const attempts = new Map<string, Attempt>();
    const failed = new Set<string>();
    let turns = Array.from({ length: ROUNDS }, () => servers).flat();
    let timer: ReturnType<typeof setTimeout> | undefined;

    function finish(result: Answer[] | Error): void {
      clearTimeout(timer);
      turns = [];
      signal.removeEventListener("abort", cancel);
      for (const attempt of attempts.values()) attempt.close();
      if (Array.isArray(result)) resolve(result);
      else reject(result);
    }

    function askNext(): void {
      clearTimeout(timer);
      const server = turns.shift();
      const timeOut = (): void => finish(new ProxyError("dns_timeout", "the DNS server did not answer"));
      timer = (server ? setTimeout(askNext, NEXT_SERVER_MS) : setTimeout(timeOut, LAST_ANSWER_MS)).unref();
      if (!server) return;
      if (attempts.has(server)) return attempts.get(server)!.send();
      attempts.set(
        server,
        ask(question, parseTarget(server), { onAnswer: finish, onFailure: (problem) => drop(server, problem) }),
      );
    }

    function drop(server: string, problem: string): void {
      attempts.get(server)!.close();
      failed.add(server);
      turns = turns.filter((other) => other !== server);
      if (servers.every((other) => failed.has(other))) finish(new ProxyError("dns_error", `the DNS server ${problem}`));
      else askNext();
    }

    const cancel = (): void => finish(new ProxyError("dns_error", "the lookup was cancelled"));
    signal.addEventListener("abort", cancel);
    askNext();
  });
}

/** A forged answer has to guess the port, which is new for each question, and the id. */
function ask(question: Question, { host, port, address }: Target, listener: Listener): Attempt {
  const [id] = crypto.getRandomValues(new Uint16Array(1));
  const message: Packet = { type: "query", id, flags: dnsPacket.RECURSION_DESIRED, questions: [question] };
  const udp = dgram.createSocket(address!.family === 4 ? "udp4" : "udp6");
  let tcp: net.Socket | undefined;
  let state: "connecting" | "open" | "closed" = "connecting";
  const fail = (problem: string): void => state === "closed" ? undefined : listener.onFailure(problem);
  const onError = (error: unknown): void => fail(`could not be asked (${codeOf(error)})`);
  const send = (): void => state === "open" && !tcp ? udp.send(dnsPacket.encode(message)) : undefined;

  function receive(bytes: Buffer, { overTcp }: { overTcp: boolean }): void {
    const response = responseTo(message, bytes);
    if (!response || state === "closed") return;
    if (response.flag_tc && !overTcp) {
      tcp ??= askOverTcp(net.connect({ host, port }), message, (whole) => receive(whole, { overTcp: true }))
        .on("error", onError).on("close", () => fail("gave no whole answer"));
    } else if (response.rcode === "NOERROR" || response.rcode === "NXDOMAIN") {
      const isReferral = response.rcode === "NOERROR" && !response.answers?.length && isOnlyReferral(response);
      if (isReferral) fail("only named other servers");
      else listener.onAnswer(response.rcode === "NOERROR" ? recordsFor(question, response.answers ?? []) : []);
    } else fail(`said ${response.rcode}`);
  }

  udp.unref().on("error", onError).on("message", (bytes) => receive(bytes, { overTcp: false }));
  udp.once("connect", () => {
    if (state === "connecting") state = "open";
    send();
  }).connect(port, host);
  return {
    send,
    close() {
      if (state !== "closed") udp.close();
      state = "closed";
      tcp?.destroy();
    },
  };
}

/** An answer of "none" has a SOA record, or no NS record (RFC 2308 §2.2). */
function isOnlyReferral({ authorities = [] }: Response): boolean {
  return authorities.some(({ type }) => type === "NS") && !authorities.some(({ type }) => type === "SOA");
}

/** Only the records of the name itself count, and those of the names that its aliases lead to. */
function recordsFor({ name, type }: Question, answers: Answer[]): Answer[] {
  const ownedBy = (owner: string): Answer[] =>
    answers.filter((record) => "class" in record && record.class === "IN" && record.name.toLowerCase() === owner);
  for (let aliases = 0; aliases < MAX_ALIASES; aliases++) {
    const alias = ownedBy(name).find((record) => record.type === "CNAME");
    if (alias?.type !== "CNAME") break;
    name = alias.data.toLowerCase();
  }
  return ownedBy(name).filter((record) => record.type === type);
}

function askOverTcp(socket: net.Socket, message: Packet, onResponse: (bytes: Buffer) => void): net.Socket {
  const received = Buffer.alloc(2 + MAX_MESSAGE_BYTES);
  let length = 0;
  socket.unref().write(dnsPacket.streamEncode(message));
  return socket.on("data", (chunk: Buffer) => {
    length += chunk.copy(received, length);
    const end = 2 + received.readUInt16BE(0);
    if (length < end) return;
    onResponse(received.subarray(2, end));
    socket.destroy();
  });
}

/** Gives `undefined` for anything that is not the response to this very message. */
function responseTo({ id, questions }: Packet, bytes: Buffer): Response | undefined {
  const [asked] = questions!;
  // A truncated response may end in the middle of a record, so only its question is read.
  const isTruncated = (bytes[2] & 2) !== 0;
  try {
    const response: Response = dnsPacket.decode(isTruncated ? Buffer.from(bytes).fill(0, 6, 12) : bytes);
    const [echoed] = response.questions ?? [];
    // A server that refuses need not repeat the question.
    const fits = echoed
      ? echoed.name.toLowerCase() === asked.name && echoed.type === asked.type
      : response.rcode !== "NOERROR" && response.rcode !== "NXDOMAIN";
    return response.type === "response" && response.id === id && fits ? response : undefined;
  } catch {
    return undefined;
  }
}
