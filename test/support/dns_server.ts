import dgram from "node:dgram";
import net from "node:net";
import dnsPacket from "dns-packet";
import { Events } from "./test.ts";

const RCODES = { SERVFAIL: 2, NXDOMAIN: 3, REFUSED: 5 };

/**
 * A DNS server on loopback. A name gives its addresses, an error's name, "silent", a response's own parts, or a function of the type that gives
 * one of those. Other names do not exist. With `tcpOnly`, UDP only says to ask again over TCP.
 */
export async function dnsServer(t, names = {}, { tcpOnly = false } = {}) {
  const questions = new Events();
  async function respond({ id, questions: [{ name, type }] }) {
    if (type !== "AAAA") questions.push(name.toLowerCase());
    const entry = names[name.toLowerCase()] ?? "NXDOMAIN";
    const result = typeof entry === "function" ? await entry(type) : entry;
    if (result === "silent") return undefined;
    const response = { type: "response", id, questions: [{ name, type }] };
    if (result.answers) return { ...response, ...result };
    const addresses = RCODES[result] ? [] : result.filter((address) => address.includes(":") === (type === "AAAA"));
    const answers = addresses.map((data) => ({ name, type, data }));
    return { ...response, flags: RCODES[result] ?? 0, answers };
  }

  let isOpen = true;
  const udp = dgram.createSocket("udp4").on("message", async (query, from) => {
    const response = await respond(dnsPacket.decode(query));
    if (response && tcpOnly) Object.assign(response, { flags: dnsPacket.TRUNCATED_RESPONSE, answers: [] });
    if (response && isOpen) udp.send(dnsPacket.encode(response), from.port, from.address);
  });
  const tcp = tcpOnly &&
    net.createServer((socket) =>
      socket.on("error", () => {}).on(
        "data",
        async (query) => socket.end(dnsPacket.streamEncode(await respond(dnsPacket.streamDecode(query)))),
      )
    );
  if (tcp) await new Promise((resolve) => tcp.listen(0, "127.0.0.1", resolve));
  await new Promise((resolve) => udp.bind(tcp ? tcp.address().port : 0, "127.0.0.1", resolve));
  t.defer(() => {
    isOpen = false;
    udp.close();
    if (tcp) tcp.close();
  });
  return { address: `127.0.0.1:${udp.address().port}`, questions };
}
