import { Buffer } from "node:buffer";
import dgram from "node:dgram";
import { Events } from "./test.ts";

/** A DNS server on loopback. A name gives its IPv4 addresses; "silent" never answers; others do not exist. */
export async function dnsServer(t, names = {}) {
  const questions = new Events();
  const socket = dgram.createSocket("udp4").on("message", (query, from) => {
    const labels = [];
    let end = 12;
    for (; query[end]; end += query[end] + 1) labels.push(query.toString("latin1", end + 1, end + 1 + query[end]));
    const name = labels.join(".").toLowerCase();
    const isForIpv4 = query.readUInt16BE(end + 1) === 1;
    if (isForIpv4) questions.push(name);
    if (names[name] === "silent") return;
    const answers = (isForIpv4 && names[name] || []).map((address) =>
      Buffer.from([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, ...address.split(".").map(Number)])
    );
    const header = Buffer.from([
      query[0],
      query[1],
      0x81,
      names[name] ? 0x80 : 0x83,
      0,
      1,
      0,
      answers.length,
      0,
      0,
      0,
      0,
    ]);
    socket.send(Buffer.concat([header, query.subarray(12, end + 5), ...answers]), from.port, from.address);
  });
  await new Promise((resolve) => socket.bind(0, "127.0.0.1", resolve));
  t.defer(() => socket.close());
  return { address: `127.0.0.1:${socket.address().port}`, questions };
}
